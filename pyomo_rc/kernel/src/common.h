/* What all parts of the kernel share: the SIMD type, memory, and the status codes.
 *
 * The kernel knows no model and no Python. Functions whose names begin with rc_ are called through
 * ctypes, and library.py lists them. Shapes of arrays are given in brackets, in C order.
 */
#ifndef RC_COMMON_H
#define RC_COMMON_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* Such a function is compiled anew in each caller, so its loops unroll for constant sizes. */
#define INLINE static inline __attribute__((always_inline))

/* Mirrored by Status in library.py. */
typedef enum {
    OK,
    UNDEFINED,      /* a residual is NaN or infinite */
    NO_DERIVATIVE,  /* so is an entry of the Jacobian */
    SINGULAR,
    NO_SOLUTION,    /* Newton's method did not converge */
    OUT_OF_MEMORY,  /* this and the next end a call at once, with no further attempt */
    INTERRUPTED,    /* the choice of pivots, which runs in Python, raised an exception */
} Status;

INLINE bool is_fatal(Status status) { return status >= OUT_OF_MEMORY; }

/* Four doubles that +, -, * and / treat at once. The lanes hold the collocation points of one
 * variable. More than four points take several groups of lanes, and spare lanes repeat the last
 * point, so that they are never the only ones to hold a NaN or a maximum. */
enum { LANES = 4, MAX_POINTS = 9, MAX_GROUPS = 3 };
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

INLINE int groups_for(int points) { return (points + LANES - 1) / LANES; }

/* The point that a lane holds, counting lanes through all groups. */
INLINE int point_of(int lane, int points) { return lane < points ? lane : points - 1; }

INLINE Lanes broadcast(double x) { return (Lanes){x, x, x, x}; }

/* Unlike fmax, this compiles to one instruction. It gives b if either is NaN. */
INLINE double larger(double a, double b) { return a > b ? a : b; }

INLINE Lanes lanes_abs(Lanes x) { return (Lanes){fabs(x[0]), fabs(x[1]), fabs(x[2]), fabs(x[3])}; }

INLINE Lanes lanes_max(Lanes a, Lanes b) {
    return (Lanes){larger(a[0], b[0]), larger(a[1], b[1]), larger(a[2], b[2]), larger(a[3], b[3])};
}

INLINE double largest_lane(Lanes x) { return larger(larger(x[0], x[1]), larger(x[2], x[3])); }

INLINE bool lanes_finite(Lanes x) {
    Lanes zeros = x * 0.0; /* NaN where x is NaN or infinite */
    return zeros[0] + zeros[1] + zeros[2] + zeros[3] == 0;
}

/* Zeroed memory that starts on a cache line, or NULL. Give it back with release. */
void *allocate(size_t count, size_t size);
void release(void *memory);

/* The first of `count` items that has a lane which is not finite, or -1. */
int first_not_finite(const Lanes *items, int count);

#endif
