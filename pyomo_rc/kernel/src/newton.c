/* Newton's method on the equations of one element.
 *
 * A step is accepted if the next one, with the same factors, is shorter: the natural monotonicity
 * test of Deuflhard (2004, "Newton Methods for Nonlinear Problems"). Old factors serve for as long
 * as they contract well. Steps are measured against each unknown's typical size.
 */
#include "phase.h"

/* A hundredth of the tolerance of a cyclic steady state, whose residual must look smooth. */
static const double TOLERANCE = 1e-11;
/* A step below this that gains nothing is rounding error. Terms that cancel, as in the share of a
 * gas that is the rest of the others, leave more of that than their derivatives show. */
static const double NOISE = 1e-8;
/* Factors are renewed when a step leaves more than this share of the one before. */
static const double SLOW_CONTRACTION = 0.1;
/* A residual of this share of its equation's terms is rounding error. */
static const double ROUNDING = 1e-13;
/* An unknown with several roots may fall by many decades, as H+ does, and another root then lies
 * just beyond 0. So its size is at most this multiple of its value, plus this share of the usual. */
static const double OWN_SIZE = 1e4, LEAST_OWN_SIZE = 1e-8;
enum { MOST_ITERATIONS = 60, MOST_HALVINGS = 12 };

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
static Status renew_factors(Phase *phase, const Element *element, const Factors **factors,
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
    for (int b = 0; b < phase->model.branched; b++) {
        const int i = phase->model.branch_unknowns[b];
        for (int at = i * g; at < (i + 1) * g; at++) {
            Lanes own = OWN_SIZE * lanes_abs(phase->values[at]) + LEAST_OWN_SIZE * scale[i];
            phase->weights[at] = lanes_max(1 / own, phase->weights[at]);
        }
    }
}

/* The weighted maximum norm; infinite if the step holds a NaN. */
static double size_of(const Phase *phase, const Lanes *step) {
    Lanes largest = broadcast(0), sum = broadcast(0);
    for (int at = 0; at < phase->length; at++) {
        Lanes size = lanes_abs(step[at]) * phase->weights[at];
        largest = lanes_max(size, largest), sum += size;
    }
    return lanes_finite(sum) ? largest_lane(largest) : INFINITY;
}

/* result = iterate - damping step */
static void move(const Phase *phase, double damping, Lanes *result) {
    const Lanes *values = phase->values, *step = phase->step;
    for (int at = 0, length = phase->length; at < length; at++)
        result[at] = values[at] - damping * step[at];
}

static Status take_last_step(Phase *phase) {
    move(phase, 1, phase->values);
    return OK;
}

static void swap(Lanes **a, Lanes **b) {
    Lanes *first = *a;
    *a = *b, *b = first;
}

/* Try the step, then half of it, and so on. Gives the contraction of the one that passes the test,
 * and moves the iterate there; infinite if none does. */
static double line_search(Phase *phase, const Element *element, const Factors *factors, double size,
                          int attempts, bool guarded) {
    for (double damping = 1; attempts--; damping /= 2) {
        move(phase, damping, phase->trial);
        if (guarded && is_beyond_pole(phase, element, phase->trial)) continue;
        if (find_residual(phase, element, phase->trial, phase->trial_residual) != OK) continue;
        solve(phase, factors, phase->trial_residual, phase->trial_step);
        double contraction = size_of(phase, phase->trial_step) / size;
        if (contraction < 1 - damping / 4) {
            swap(&phase->values, &phase->trial);
            swap(&phase->residual, &phase->trial_residual);
            swap(&phase->step, &phase->trial_step);
            return contraction;
        }
    }
    return INFINITY;
}

/* No step helps. That is a success only if the equations hold as well as rounding allows. */
static Status judge_stall(Phase *phase, const Element *element, const double *scale) {
    sum_terms(phase, scale);
    int worst = worst_equation(phase, phase->residual, ROUNDING);
    if (worst < 0) return OK;
    move(phase, 1, phase->trial);
    if (find_residual(phase, element, phase->trial, phase->trial_residual) != OK) return UNDEFINED;
    phase->failure.equation = worst;
    return NO_SOLUTION;
}

/* From phase->values, and into it. The unknowns' typical sizes follow from the iterate and from
 * sizes [unknowns], unless there is a fixed_scale. A `guarded` step never crosses a pole. */
Status newton(Phase *phase, const Element *element, const Factors **factors, const double *sizes,
              const double *fixed_scale, bool guarded) {
    const double *scale = fixed_scale ? fixed_scale : phase->scale;
    bool fresh = !*factors;                /* whether the factors belong to the iterate */
    bool checked = phase->model.is_linear; /* one step must then be right */
    Status status = find_residual(phase, element, phase->values, phase->residual);
    if (status != OK) return status;
    if (!fresh) solve(phase, *factors, phase->residual, phase->step);
    else if ((status = renew_factors(phase, element, factors, checked)) != OK) return status;

    if (phase->model.is_linear) {
        int bad = first_not_finite(phase->step, phase->length);
        if (bad < 0) return take_last_step(phase);
        phase->failure.equation = bad / phase->groups;
        return UNDEFINED;
    }
    for (int iteration = 0; iteration < MOST_ITERATIONS; iteration++) {
        if (fresh || !iteration) {
            if (!fixed_scale) typical_sizes(phase, sizes, phase->step, phase->scale);
            set_weights(phase, scale);
        }
        double size = size_of(phase, phase->step);
        if (size < TOLERANCE) return take_last_step(phase);
        const bool is_tiny = size < NOISE;
        double contraction = line_search(phase, element, *factors, size,
                                         fresh && !is_tiny ? MOST_HALVINGS : 1, guarded);
        if (isinf(contraction) && fresh && is_tiny && (checked || are_accurate(phase, *factors)))
            return OK;
        if (isinf(contraction) && fresh) {
            if (checked || are_accurate(phase, *factors)) break;
            checked = true; /* the pivots were at fault */
        }
        /* The error after the next step is about the size of the one after it. */
        if (contraction < 0.5 && size * contraction * contraction < TOLERANCE / 10)
            return take_last_step(phase);
        fresh = !(contraction < SLOW_CONTRACTION);
        if (fresh && (status = renew_factors(phase, element, factors, checked)) != OK)
            return status;
    }
    if (!fresh) evaluate_jacobian(phase, element);
    return judge_stall(phase, element, scale);
}
