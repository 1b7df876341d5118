/* LU factors of an element's Newton matrix, with static pivots.
 *
 * With M = dF/dslope, K = dF/dw and the differentiation matrix D, the entry for equation i at
 * point j and unknown u at point k is
 *
 *     rate D[j, k] M[i, u](at j) + (j == k) K[i, u](at j).
 *
 * So the matrix has the pattern of one point's M + K, and its entries are small dense blocks. The
 * pivots are chosen in advance (pivots.py), which leaves no search and no allocation for the
 * factorization. Where no order of blocks is stable, the same code runs on blocks of size 1.
 */
#ifndef RC_LU_H
#define RC_LU_H

#include "common.h"

typedef struct {
    int points, groups, states, unknowns;
    const int32_t *row_starts; /* [unknowns + 1] where each equation's entries begin */
    const int32_t *inputs;     /* [entries] a slope, or states + an unknown */
    Lanes *entries;            /* [entries, groups] the values of M and K */
    double rate;               /* 1 / the element's width */
    Lanes differentiation[MAX_POINTS][MAX_GROUPS]; /* the columns of D */
    Lanes identity[MAX_POINTS][MAX_GROUPS];
} Matrix;

INLINE bool is_slope_entry(const Matrix *matrix, int entry) {
    return matrix->inputs[entry] < matrix->states;
}

INLINE int unknown_of(const Matrix *matrix, int entry) {
    return matrix->inputs[entry] - (is_slope_entry(matrix, entry) ? 0 : matrix->states);
}

/* An order of elimination, and the pattern of L and U that follows from it. With blocks of size 1,
 * the row of equation i at point j is i * points + j, and likewise for the columns. */
typedef struct {
    int references; /* factors may outlive the phase's choice of pivots */
    int block;      /* the size of a block: the number of points, or 1 */
    int size;       /* the number of rows of blocks */
    int32_t *rows;  /* [size] which row is eliminated at each position */
    int32_t *row_positions, *column_positions; /* [size] where each row and column has gone */
    int32_t *lower_starts, *lower_columns;     /* by rows, each of which ends with its pivot */
    int32_t *upper_starts, *upper_columns;     /* by rows, without the diagonal */
} Pivots;

/* rows and columns [size] list the pivots in their order. NULL if memory runs out. */
Pivots *pivots_new(const Matrix *matrix, int block, const int32_t *rows, const int32_t *columns);
Pivots *pivots_share(Pivots *pivots);
void pivots_drop(Pivots *pivots);

/* L holds the inverses of its diagonal blocks, and U has identities there. A block is stored by
 * columns: [block, groups_for(block)] Lanes. */
typedef struct {
    Pivots *pivots;
    Lanes *blocks; /* those of L, and then those of U */
    size_t capacity;
} Factors;

void factors_clear(Factors *factors);

/* SINGULAR means that a pivot is 0, which another order may avoid.
 * work [unknowns * points * groups] must be zero, and is left so. */
Status lu_factor(const Matrix *matrix, Pivots *pivots, Factors *factors, Lanes *work);

/* right and solution [unknowns, groups]; work [unknowns * points]. */
void lu_solve(const Matrix *matrix, const Factors *factors, const Lanes *right, Lanes *solution,
              Lanes *work);

/* Solve in place, in the order of the pivots: for one column [size, groups_for(block)], or for a
 * panel of several right-hand sides [size * block]. */
enum { PANEL = 8 };
typedef double Panel __attribute__((vector_size(8 * PANEL), aligned(8), may_alias));
void substitute_column(const Factors *factors, Lanes *column);
void substitute_panel(const Factors *factors, Panel *panel);

#endif
