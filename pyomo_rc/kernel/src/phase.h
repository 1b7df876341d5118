/* One phase of a cycle: F(slope, w, settings, given) = 0, solved by Radau collocation.
 *
 * w holds the unknowns, of which the first are the states. In an element, the slope at point j is
 * rate * sum_k D[j, k] (w at k - start). `given` are numbers that differ from point to point.
 * Every program of a phase takes (slope, w, settings, given), in this order. Those on tangents then
 * take the tangent points.
 */
#ifndef RC_PHASE_H
#define RC_PHASE_H

#include "lu.h"
#include "tape.h"

/* Python's choice of pivots for a matrix. It fills rows and columns, and then sets the status. */
typedef void (*ChoosePivots)(int block, double rate, const Lanes *entries, const double *scale,
                             int32_t *rows, int32_t *columns, int32_t *status);

/* The description of a phase. Python owns the arrays and programs. Mirrored in library.py. */
typedef struct {
    int32_t points, states, unknowns, settings, given;
    int32_t families, kinds;
    int32_t is_linear;             /* whether M and K are independent of slopes and unknowns */
    int32_t is_time_varying;              /* whether they depend on `given` */
    int32_t steep_roots, branches, branch_unknown_count;
    Program *residual, *jacobian;
    Program *divisors;             /* the model has a pole where one of them is 0 */
    const int32_t *row_starts;     /* as in Matrix */
    const int32_t *inputs;
    const int32_t *family;         /* [unknowns] those of one profile share their nominal value */
    const int32_t *kind;           /* [families] one variable in all units of the plant */
    const double *differentiation; /* [points, points] D */
    const double *lower, *upper;   /* [unknowns] */
    Program *roots;                /* the steep roots' bases, and then their exponents */
    Program *tangent_residual, *tangent_jacobian; /* with those replaced by their tangents */
    Program *branch_entries;       /* the Jacobians of blocks with several roots, each dense */
    const int32_t *branch_sizes, *branch_equations; /* [branches] and one equation of each */
    const int32_t *branch_unknowns; /* [branched] those of all these blocks */
    const double *branch_signs;    /* [branches] of their determinants, or 0 for any */
    ChoosePivots choose_pivots;
} Model;

/* The elements of a phase, with their solution. Mirrored in library.py. */
typedef struct {
    int32_t count;
    double *values;         /* [count, points, unknowns] */
    double *starts;         /* [count, states] */
    const double *settings; /* [count, settings] */
    const double *given;    /* [count, points, given] */
    const double *rates;    /* [count] */
} Elements;

/* The data of one element: its start [states], settings [settings] and given [points, given]. */
typedef struct {
    const double *start, *settings, *given;
    double rate;
} Element;

/* Where a call failed. Mirrored in library.py. */
typedef struct {
    int32_t element, equation;
    double reached; /* the fraction of the element that could be solved */
} Failure;

/* The factors of all elements at a solution. Equal linear elements share those of the first. */
typedef struct {
    int count;
    Factors *factors; /* [count] */
    int32_t *source;  /* [count] whose factors each element uses */
} FactorSet;

enum { CACHED_ORDERS = 4, LARGEST_BLOCK = 16 };

/* A phase's solver: its description, its cached pivot orders, and all working memory. */
typedef struct {
    Model model;
    int groups, length;          /* a vector of all unknowns has length = unknowns * groups Lanes */
    Matrix matrix;               /* at the point of the last evaluate_jacobian */
    Pivots *blocks[CACHED_ORDERS]; /* orders of blocks, the most recently used first */
    Pivots *scalars;             /* an order for blocks of size 1, if one was ever needed */
    Factors factors;             /* the last that Newton's method made */
    Failure failure;
    bool on_tangents;            /* whether the equations are those with tangents for roots */

    /* Vectors [length]. `values` is the iterate: the guess going in, the solution coming out. */
    Lanes *values, *residual, *step, *weights, *trial, *trial_residual, *trial_step;
    Lanes *saved, *last_solved, *reference, *terms, *probe, *probe_right, *probe_solution;
    Lanes *first_guess, *before_tangents;
    Lanes *divisors;             /* [2, divisors, groups] */
    Lanes *roots;                /* [2, steep_roots, groups] */
    Lanes *tangent_points, *previous_bases; /* [steep_roots, groups] */
    Lanes *branch_entries;
    double *base_scales;          /* [steep_roots] */
    Lanes *factor_work, *solve_work;
    double *scale, *trace_scale, *probe_scale; /* [unknowns] */
    double *before;              /* [unknowns] the values just before the element */
    double *family_peaks, *kind_peaks;
    int32_t *new_rows, *new_columns;                   /* [unknowns * points] */
    char *memory;                /* all of the above lie in it */
} Phase;

/* phase.c */
Element element_at(const Phase *phase, const Elements *elements, int k);
bool have_same_matrix(const Phase *phase, const Element *a, const Element *b);
void load_values(Phase *phase, const Elements *elements, int k);
void store_values(const Phase *phase, Elements *elements, int k);
void evaluate(const Phase *phase, Program *program, const Lanes *values, const Element *element,
              Lanes *outputs);
void evaluate_residual(Phase *phase, const Element *element, const Lanes *values, Lanes *residual);
void evaluate_jacobian(Phase *phase, const Element *element);

/* nominal.c */
void nominal_values(Phase *phase, const double *peaks, const Lanes *step, double *scale);
bool trace_nominal_values(Phase *phase, const double *peaks, double *bulk_scale,
                          double *trace_scale);
void sum_term_sizes(Phase *phase, const double *scale);
int worst_equation(const Phase *phase, const Lanes *residual, double tolerance);

/* factoring.c */
Status factor_matrix(Phase *phase, Factors *factors, bool checked);
bool are_accurate(Phase *phase, const Factors *factors);

/* branches.c */
bool keeps_branches(const Phase *phase);
bool is_on_branch(Phase *phase, const Element *element, const Lanes *guess);

/* newton.c, roots.c and element.c. *factors holds the LU factors to begin with, or NULL, and
 * receives the last ones used. */
Status newton(Phase *phase, const Element *element, const Factors **factors, const double *peaks,
              const double *fixed_scale, bool avoid_poles);
Status newton_with_roots(Phase *phase, const Element *element, const Factors **factors,
                         const double *peaks, const double *fixed_scale, bool avoid_poles);
bool is_beyond_pole(Phase *phase, const Element *element, const Lanes *values);
Status solve_element(Phase *phase, const Element *element, const Factors **factors,
                     const double *peaks);
Status solve_by_homotopy(Phase *phase, const Element *element, const Factors **factors,
                         const double *peaks);

#endif
