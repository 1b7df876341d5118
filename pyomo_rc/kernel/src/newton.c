/* Damped simplified Newton's method on the collocation equations of one element.
 *
 * A step dw with damping factor t is accepted if the next correction, computed with the same LU
 * factors, is shorter than (1 - t / 4) |dw|: the natural monotonicity test of Deuflhard (2004,
 * "Newton Methods for Nonlinear Problems"). Old factors are reused for as long as the iteration
 * contracts well. Norms are maximum norms, scaled by the unknowns' nominal values.
 */
#include "phase.h"

/* A hundredth of the tolerance of a cyclic steady state, whose residual must look smooth. */
static const double TOLERANCE = 1e-11;
/* A step below this that fails the monotonicity test is rounding error. Terms that cancel, as in a
 * mole fraction that is 1 minus the others, leave more of that than their derivatives show. */
static const double NOISE_LEVEL = 1e-8;
/* The matrix is factored again when a step exceeds this fraction of the one before. */
static const double SLOW_CONTRACTION = 0.1;
/* A residual below this fraction of its equation's terms is rounding error. */
static const double ROUNDING = 1e-13;
/* An unknown with several roots may fall by many decades, as H+ does, and another root then lies
 * just beyond 0. So its scale is at most FACTOR * |value| + FLOOR * its nominal value. */
static const double BRANCH_SCALE_FACTOR = 1e4, BRANCH_SCALE_FLOOR = 1e-8;
enum { MAX_ITERATIONS = 60, MAX_HALVINGS = 12 };

static Status find_residual(Phase *phase, const Element *element, const Lanes *values,
                            Lanes *residual) {
    evaluate_residual(phase, element, values, residual);
    int bad = first_not_finite(residual, phase->length);
    if (bad < 0) return OK;
    phase->failure.equation = bad / phase->groups;
    return UNDEFINED;
}

static void solve(Phase *phase, const Factors *factors, const Lanes *residual, Lanes *step) {
    lu_solve(&phase->matrix, factors, residual, step, phase->solve_work);
}

/* Factor at the iterate, and find the step from it. */
static Status refactor(Phase *phase, const Element *element, const Factors **factors,
                            bool checked) {
    evaluate_jacobian(phase, element);
    Status status = factor_matrix(phase, &phase->factors, checked);
    *factors = status == OK ? &phase->factors : NULL;
    if (status == OK) solve(phase, *factors, phase->residual, phase->step);
    return status;
}

static void set_weights(Phase *phase, const double *scale) {
    const int g = phase->groups;
    for (int h = 0; h < g; h++)
        for (int i = 0; i < phase->model.unknowns; i++)
            phase->weights[i * g + h] = broadcast(1 / scale[i]);
    for (int b = 0; b < phase->model.branch_unknown_count; b++) {
        const int i = phase->model.branch_unknowns[b];
        for (int at = i * g; at < (i + 1) * g; at++) {
            Lanes branch_scale =
                BRANCH_SCALE_FACTOR * lanes_abs(phase->values[at]) + BRANCH_SCALE_FLOOR * scale[i];
            phase->weights[at] = lanes_max(1 / branch_scale, phase->weights[at]);
        }
    }
}

/* The weighted maximum norm; infinite if the step holds a NaN. */
static double weighted_norm(const Phase *phase, const Lanes *step) {
    Lanes largest = broadcast(0), sum = broadcast(0);
    for (int at = 0; at < phase->length; at++) {
        Lanes size = lanes_abs(step[at]) * phase->weights[at];
        largest = lanes_max(size, largest), sum += size;
    }
    return lanes_finite(sum) ? largest_lane(largest) : INFINITY;
}

/* result = iterate - damping step */
static void apply_step(const Phase *phase, double damping, Lanes *result) {
    const Lanes *values = phase->values, *step = phase->step;
    for (int at = 0, length = phase->length; at < length; at++)
        result[at] = values[at] - damping * step[at];
}

static Status take_last_step(Phase *phase) {
    apply_step(phase, 1, phase->values);
    return OK;
}

static void swap(Lanes **a, Lanes **b) {
    Lanes *first = *a;
    *a = *b, *b = first;
}

/* Backtracking line search: try the step, whose norm is `size`, then half of it, and so on. Moves
 * the iterate to the first that passes the monotonicity test, and returns the contraction factor
 * |next step| / size. Returns infinity if none passes. */
static double line_search(Phase *phase, const Element *element, const Factors *factors, double size,
                          int attempts, bool avoid_poles) {
    for (double damping = 1; attempts--; damping /= 2) {
        apply_step(phase, damping, phase->trial);
        if (avoid_poles && is_beyond_pole(phase, element, phase->trial)) continue;
        if (find_residual(phase, element, phase->trial, phase->trial_residual) != OK) continue;
        solve(phase, factors, phase->trial_residual, phase->trial_step);
        double contraction = weighted_norm(phase, phase->trial_step) / size;
        if (contraction < 1 - damping / 4) {
            swap(&phase->values, &phase->trial);
            swap(&phase->residual, &phase->trial_residual);
            swap(&phase->step, &phase->trial_step);
            return contraction;
        }
    }
    return INFINITY;
}

/* The iteration has stalled. That is a success only if the residuals are rounding error. */
static Status classify_stall(Phase *phase, const Element *element, const double *scale) {
    sum_term_sizes(phase, scale);
    int worst = worst_equation(phase, phase->residual, ROUNDING);
    if (worst < 0) return OK;
    apply_step(phase, 1, phase->trial);
    if (find_residual(phase, element, phase->trial, phase->trial_residual) != OK) return UNDEFINED;
    phase->failure.equation = worst;
    return NO_SOLUTION;
}

/* Iterate on phase->values, which holds the guess on entry and the solution on return.
 *
 * The nominal values follow from the iterate and from peaks [unknowns], unless
 * fixed_scale [unknowns] gives them. With `avoid_poles`, no step crosses a pole.
  */
Status newton(Phase *phase, const Element *element, const Factors **factors, const double *peaks,
              const double *fixed_scale, bool avoid_poles) {
    const double *scale = fixed_scale ? fixed_scale : phase->scale;
    bool is_current = !*factors;           /* whether the factors belong to the iterate */
    bool checked = phase->model.is_linear; /* its single step is never corrected */
    Status status = find_residual(phase, element, phase->values, phase->residual);
    if (status != OK) return status;
    if (!is_current) solve(phase, *factors, phase->residual, phase->step);
    else if ((status = refactor(phase, element, factors, checked)) != OK) return status;

    if (phase->model.is_linear) {
        int bad = first_not_finite(phase->step, phase->length);
        if (bad < 0) return take_last_step(phase);
        phase->failure.equation = bad / phase->groups;
        return UNDEFINED;
    }
    for (int iteration = 0; iteration < MAX_ITERATIONS; iteration++) {
        if (is_current || !iteration) {
            if (!fixed_scale) nominal_values(phase, peaks, phase->step, phase->scale);
            set_weights(phase, scale);
        }
        double size = weighted_norm(phase, phase->step);
        if (size < TOLERANCE) return take_last_step(phase);
        const bool is_tiny = size < NOISE_LEVEL;
        double contraction = line_search(phase, element, *factors, size,
                                         is_current && !is_tiny ? MAX_HALVINGS : 1, avoid_poles);
        if (isinf(contraction) && is_current && is_tiny &&
            (checked || are_accurate(phase, *factors)))
            return OK;
        if (isinf(contraction) && is_current) {
            if (checked || are_accurate(phase, *factors)) break;
            checked = true; /* the pivots were at fault */
        }
        /* The error after the next step is about the size of the one after it. */
        if (contraction < 0.5 && size * contraction * contraction < TOLERANCE / 10)
            return take_last_step(phase);
        is_current = !(contraction < SLOW_CONTRACTION);
        if (is_current && (status = refactor(phase, element, factors, checked)) != OK)
            return status;
    }
    if (!is_current) evaluate_jacobian(phase, element);
    return classify_stall(phase, element, scale);
}
