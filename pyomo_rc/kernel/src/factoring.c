/* The choice among pivot orders, and the accuracy test of the resulting LU factors.
 *
 * Static pivots are fast, but were chosen for another matrix, and nothing bounds their growth. So
 * factors that no Newton iteration will correct must solve a test system, the probe, with a
 * backward error near rounding (Oettli and Prager 1964). If they fail, or a pivot is 0, the other
 * cached orders are tried, then a new order of blocks, and at last an order of single entries.
 */
#include "phase.h"

/* Stable factors give about 1e-15. This allows for some growth, and still keeps the error of
 * a linear element below the tolerance of a nonlinear one. */
static const double BACKWARD_ERROR = 1e-12;

/* The nominal values at the iterate; all 1 if the plant is empty. */
static void find_probe_scale(Phase *phase) {
    double *scale = phase->probe_scale, largest = 0;
    nominal_values(phase, NULL, NULL, scale);
    for (int i = 0; i < phase->model.unknowns; i++) largest = larger(scale[i], largest);
    for (int i = 0; i < phase->model.unknowns; i++)
        scale[i] = largest > 1e-100 ? scale[i] / largest : 1;
}

/* result = matrix x, both [unknowns, groups] */
static void multiply(const Matrix *matrix, const Lanes *x, Lanes *result) {
    const int g = matrix->groups;
    for (int h = 0; h < g; h++)
        for (int i = 0; i < matrix->unknowns; i++) {
            Lanes sum = broadcast(0);
            for (int e = matrix->row_starts[i]; e < matrix->row_starts[i + 1]; e++) {
                const Lanes *unknown = x + unknown_of(matrix, e) * g;
                Lanes factor = unknown[h];
                if (is_slope_entry(matrix, e)) {
                    factor = broadcast(0);
                    for (int k = 0; k < matrix->points; k++)
                        factor += matrix->differentiation[k][h] * ((const double *)unknown)[k];
                    factor *= matrix->rate;
                }
                sum += matrix->entries[(size_t)e * g + h] * factor;
            }
            result[i * g + h] = sum;
        }
}

/* Whether the factors solve phase->matrix x = b, for a random x, with a small backward error. */
bool are_accurate(Phase *phase, const Factors *factors) {
    const int n = phase->model.unknowns, points = phase->model.points, g = phase->groups;
    double *scale = phase->probe_scale;
    find_probe_scale(phase);
    uint32_t random = 1; /* a linear congruential sequence, so that no structure hides an error */
    for (int i = 0; i < n; i++) {
        double *probe = (double *)(phase->probe + i * g);
        for (int j = 0; j < LANES * g; j++) {
            if (j < points) random = 1664525 * random + 1013904223;
            probe[j] = scale[i] * (0.5 + random * 0x1p-33);
        }
    }
    multiply(&phase->matrix, phase->probe, phase->probe_right);
    lu_solve(&phase->matrix, factors, phase->probe_right, phase->probe_solution, phase->solve_work);
    if (first_not_finite(phase->probe_solution, phase->length) >= 0) return false;

    /* An ill-conditioned matrix may give a far larger solution, through no fault of the pivots. */
    for (int at = 0; at < phase->length; at++) {
        scale[at / g] = larger(largest_lane(lanes_abs(phase->probe_solution[at])), scale[at / g]);
        phase->probe[at] -= phase->probe_solution[at];
    }
    multiply(&phase->matrix, phase->probe, phase->probe_right);
    sum_term_sizes(phase, scale);
    return worst_equation(phase, phase->probe_right, BACKWARD_ERROR) < 0;
}

static Status try_pivots(Phase *phase, Pivots *pivots, Factors *factors, bool checked) {
    if (!pivots) return SINGULAR;
    Status status = lu_factor(&phase->matrix, pivots, factors, phase->factor_work);
    return status == OK && checked && !are_accurate(phase, factors) ? SINGULAR : status;
}

/* Ask Python for pivots that suit phase->matrix. If they do, they replace those in `cached`. */
static Status try_new_pivots(Phase *phase, int block, Pivots **cached, Factors *factors,
                             bool checked) {
    int32_t chosen = INTERRUPTED;
    find_probe_scale(phase);
    phase->model.choose_pivots(block, phase->matrix.rate, phase->matrix.entries, phase->probe_scale,
                               phase->new_rows, phase->new_columns, &chosen);
    if (chosen != OK) return (Status)chosen;
    Pivots *pivots = pivots_new(&phase->matrix, block, phase->new_rows, phase->new_columns);
    if (!pivots) return OUT_OF_MEMORY;
    Status status = try_pivots(phase, pivots, factors, checked);
    pivots_drop(status == OK ? *cached : pivots);
    if (status == OK) *cached = pivots;
    return status;
}

static void move_to_front(Pivots **cached, int k) {
    Pivots *chosen = cached[k];
    memmove(cached + 1, cached, k * sizeof *cached);
    cached[0] = chosen;
}

/* Whether a row is all zeros, which no pivots mend. Also names the weakest equation. */
static bool has_empty_row(Phase *phase) {
    double least = INFINITY;
    for (int i = 0; i < phase->model.unknowns; i++) phase->probe_scale[i] = 1;
    sum_term_sizes(phase, phase->probe_scale);
    for (int at = 0; at < phase->length; at++) {
        double size = -largest_lane(-phase->terms[at]);
        if (size < least) least = size, phase->failure.equation = at / phase->groups;
    }
    return least == 0;
}

/* Factor phase->matrix. Unless `checked`, the most recent pivots pass without a probe. */
Status factor_matrix(Phase *phase, Factors *factors, bool checked) {
    const Matrix *matrix = &phase->matrix;
    int count = matrix->row_starts[matrix->unknowns] * matrix->groups;
    int bad = first_not_finite(matrix->entries, count);
    if (bad >= 0) {
        int equation = 0;
        while (matrix->row_starts[equation + 1] <= bad / matrix->groups) equation++;
        phase->failure.equation = equation;
        return NO_DERIVATIVE;
    }
    Status status = try_pivots(phase, phase->blocks[0], factors, checked);
    if (status != SINGULAR || has_empty_row(phase)) return status;

    for (int k = 1; k < CACHED_ORDERS; k++) {
        status = try_pivots(phase, phase->blocks[k], factors, true);
        if (status == OK) move_to_front(phase->blocks, k);
        if (status != SINGULAR) return status;
    }
    status = try_pivots(phase, phase->scalars, factors, true);
    if (status != SINGULAR) return status;

    Pivots **oldest = &phase->blocks[CACHED_ORDERS - 1];
    status = try_new_pivots(phase, matrix->points, oldest, factors, true);
    if (status == OK) move_to_front(phase->blocks, CACHED_ORDERS - 1);
    if (status != SINGULAR) return status;
    /* These come from partial pivoting on this very matrix, so there are no better ones. */
    return try_new_pivots(phase, 1, &phase->scalars, factors, false);
}
