/* The solve of one element, with safeguards around Newton's method (newton.c).
 *
 * A solution must lie on the physical side of every pole and on the chosen branch of the algebraic
 * equations, and its trace components must be as accurate as the bulk. Where the guess is too poor
 * for Newton's method, a homotopy in the element's width leads to the solution.
 */
#include "phase.h"

/* An equation holds if its residual is below this fraction of the size of its terms. */
static const double RESIDUAL_TOLERANCE = 1e-9;

/* The homotopy's first increment of the width, as a fraction of the element, and the increments
 * at which it gives up.
 * A guess that is far from consistent may need a very short first element. */
static const double FIRST_INCREMENT = 0.25, MIN_INCREMENT = 2e-3, MIN_FIRST_INCREMENT = 1e-6;
/* Two branches may nearly touch, as at the end point of a titration. Only increments as small as
 * the gap between them get round that corner. */
static const double MIN_INCREMENT_AT_CORNER = 1e-11;
enum { MAX_HOMOTOPY_STEPS = 2000 };

/* A pole is located to 2^-26 of a step: near enough for its term to dominate, and far enough for
 * rounding not to. At a pole, a residual grows at least tenfold with each tenfold approach; half of
 * that counts. */
enum { POLE_BISECTIONS = 26 };
static const double APPROACH = 10, POLE_GROWTH = 5;

static void copy(const Phase *phase, Lanes *to, const Lanes *from) {
    memcpy(to, from, phase->length * sizeof(Lanes));
}

/* Fill `reference` with a point on the physical side of every pole. It equals `values`, except that
 * an unknown which has no bounds or violates them takes its value from before the element, clipped
 * to its bounds. Returns whether all of `values` were within their bounds. */
static bool find_reference(const Phase *phase, const Lanes *values, Lanes *reference) {
    const Model *model = &phase->model;
    const int g = phase->groups;
    bool is_within = true;
    for (int i = 0; i < model->unknowns; i++) {
        const double lower = model->lower[i], upper = model->upper[i];
        const double before = -larger(-upper, -larger(lower, phase->before[i]));
        for (int at = i * g * LANES; at < (i + 1) * g * LANES; at++) {
            const double value = ((const double *)values)[at];
            const bool violates = value < lower || value > upper;
            is_within &= !violates;
            ((double *)reference)[at] = violates || (isinf(lower) && isinf(upper)) ? before : value;
        }
    }
    return is_within;
}

/* Whether a divisor has another sign than at the reference point. A Langmuir isotherm has a second
 * branch beyond its pole, and Newton's method may land on it. */
bool is_beyond_pole(Phase *phase, const Element *element, const Lanes *values) {
    Program *divisors = phase->model.divisors;
    const int count = divisors->outputs * phase->groups;
    if (!count) return false;
    Lanes *at_values = phase->divisors, *at_reference = at_values + count, opposed = broadcast(0);
    find_reference(phase, values, phase->reference);
    evaluate(phase, divisors, values, element, at_values);
    evaluate(phase, divisors, phase->reference, element, at_reference);
    for (int at = 0; at < count; at++)
        opposed = lanes_max(-at_values[at] * at_reference[at], opposed);
    return largest_lane(opposed) > 0;
}

/* Set phase->trial to the point at this fraction of the way from the reference point to `root`. */
static void move_towards(Phase *phase, const Lanes *root, double fraction) {
    find_reference(phase, root, phase->trial);
    for (int at = 0; at < phase->length; at++)
        phase->trial[at] += broadcast(fraction) * (root[at] - phase->trial[at]);
}

/* Whether the equations stay finite where a divisor first changes its sign on the way to `root`.
 * They do if the numerator vanishes too, as in a logarithmic mean. */
static bool is_removable(Phase *phase, const Element *element, const Lanes *root) {
    double before = 0, width = 1;
    for (int k = 0; k < POLE_BISECTIONS; k++) {
        width /= 2;
        move_towards(phase, root, before + width);
        if (!is_beyond_pole(phase, element, phase->trial)) before += width;
    }
    Lanes *residuals[] = {phase->residual, phase->trial_residual, phase->trial_step};
    for (int k = 0; k < 3; k++, width *= APPROACH) {
        move_towards(phase, root, before - APPROACH * width);
        evaluate_residual(phase, element, phase->trial, residuals[k]);
    }
    const double *nearest = (double *)residuals[0], *middle = (double *)residuals[1];
    const double *farthest = (double *)residuals[2];
    for (int at = 0; at < phase->length * LANES; at++)
        if (nearest[at] / middle[at] > POLE_GROWTH && middle[at] / farthest[at] > POLE_GROWTH)
            return false;
    return true;
}

/* The iterate is a root beyond a pole. Solve again from the first guess, with steps that
 * cross none. If that fails, the root stands only if the singularity is removable and no bound is
 * broken. It never stands while branches are enforced, since a pole may separate two of them. */
static Status solve_on_near_side(Phase *phase, const Element *element, const Factors **factors,
                                 const double *peaks) {
    bool is_within_bounds = find_reference(phase, phase->values, phase->reference);
    find_reference(phase, phase->first_guess, phase->reference);
    copy(phase, phase->saved, phase->values);
    copy(phase, phase->values, phase->reference);
    *factors = NULL;
    Status status = newton_with_roots(phase, element, factors, peaks, NULL, true);
    if (status == OK || is_fatal(status) || !is_within_bounds || keeps_branches(phase) ||
        !is_removable(phase, element, phase->saved))
        return status;
    copy(phase, phase->values, phase->saved);
    return OK;
}

static bool equations_hold(Phase *phase, const Element *element, const Lanes *values,
                           const double *scale) {
    evaluate_residual(phase, element, values, phase->residual);
    sum_term_sizes(phase, scale);
    return worst_equation(phase, phase->residual, RESIDUAL_TOLERANCE) < 0;
}

/* Traces lie below the floor of the nominal values, so the convergence test has ignored them.
 * Continue Newton's method with nominal values that resolve them. */
static Status converge_traces(Phase *phase, const Element *element, const Factors **factors,
                              const double *peaks) {
    double *bulk_scale = phase->scale, *trace_scale = phase->trace_scale;
    if (!trace_nominal_values(phase, peaks, bulk_scale, trace_scale)) return OK;
    evaluate_jacobian(phase, element);

    /* If the equations also hold with all traces set to 0, those were only rounding error. */
    for (int at = 0; at < phase->length; at++)
        phase->trial[at] = bulk_scale[at / phase->groups] ? phase->values[at] : broadcast(0);
    if (equations_hold(phase, element, phase->trial, bulk_scale)) {
        copy(phase, phase->values, phase->trial);
        return OK;
    }
    if (equations_hold(phase, element, phase->values, trace_scale)) return OK;

    copy(phase, phase->saved, phase->values);
    *factors = NULL;
    Status status = newton_with_roots(phase, element, factors, peaks, trace_scale, true);
    if (status != OK) copy(phase, phase->values, phase->saved); /* the bulk is still right */
    return is_fatal(status) ? status : OK;
}

/* Solve one element. phase->values holds the guess on entry and the solution on return.
 * peaks [unknowns] are the largest absolute values so far. */
Status solve_element(Phase *phase, const Element *element, const Factors **factors,
                     const double *peaks) {
    copy(phase, phase->first_guess, phase->values);
    Status status = newton_with_roots(phase, element, factors, peaks, NULL, false);
    if (status != OK || phase->model.is_linear) return status;
    if (is_beyond_pole(phase, element, phase->values) &&
        (status = solve_on_near_side(phase, element, factors, peaks)) != OK)
        return status;
    if (!is_on_branch(phase, element, phase->first_guess)) return NO_SOLUTION;
    return converge_traces(phase, element, factors, peaks);
}

/* Homotopy in the width: grow the element from a short one, each solution being the guess for
 * the next. After a failure phase->values holds the last solution, or else the guess. */
Status solve_by_homotopy(Phase *phase, const Element *element, const Factors **factors,
                         const double *peaks) {
    double reached = 0, increment = FIRST_INCREMENT;
    copy(phase, phase->last_solved, phase->values);
    for (int steps = 0; reached < 1; steps++) {
        double fraction = reached + increment < 1 ? reached + increment : 1;
        Element shorter = *element;
        shorter.rate /= fraction;
        *factors = NULL;
        Status status = solve_element(phase, &shorter, factors, peaks);
        if (status == OK) {
            copy(phase, phase->last_solved, phase->values);
            reached = fraction, increment *= 2;
            continue;
        }
        copy(phase, phase->values, phase->last_solved);
        increment /= 4;
        double smallest = keeps_branches(phase) ? MIN_INCREMENT_AT_CORNER : MIN_INCREMENT;
        if (is_fatal(status) || steps > MAX_HOMOTOPY_STEPS ||
            increment < (reached ? smallest : MIN_FIRST_INCREMENT)) {
            phase->failure.reached = reached;
            return status;
        }
    }
    return OK;
}
