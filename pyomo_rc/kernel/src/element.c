/* Solving one element: on the right side of any pole and on the right branch, with traces converged
 * like the bulk, and by a homotopy where the guess is too poor for Newton's method. */
#include "phase.h"

/* An equation holds if its residual is this share of its own terms. */
static const double SATISFIED = 1e-9;

/* The homotopy's first stride, as a share of the element, and the strides at which it gives up.
 * A guess that is far from consistent may need a very short first element. */
static const double FIRST_STRIDE = 0.25, LEAST_STRIDE = 2e-3, LEAST_FIRST_STRIDE = 1e-6;
/* Two branches may nearly touch, as at the end point of a titration. Only strides as short as the
 * gap between them get round that corner. */
static const double LEAST_STRIDE_AT_CORNER = 1e-11;
enum { MOST_STRIDES = 2000 };

static void copy(const Phase *phase, Lanes *to, const Lanes *from) {
    memcpy(to, from, phase->length * sizeof(Lanes));
}

/* Move the values onto the side of any pole that the element is meant to be on. One that has no
 * bounds, or breaks them, goes back to what it was before the element, within its bounds.
 * Gives whether none broke its bounds. */
static bool find_reference(const Phase *phase, const Lanes *values, Lanes *reference) {
    const Model *model = &phase->model;
    const int g = phase->groups;
    bool is_within = true;
    for (int i = 0; i < model->unknowns; i++) {
        const double lower = model->lower[i], upper = model->upper[i];
        const double before = -larger(-upper, -larger(lower, phase->before[i]));
        for (int at = i * g * LANES; at < (i + 1) * g * LANES; at++) {
            const double value = ((const double *)values)[at];
            const bool breaks = value < lower || value > upper;
            is_within &= !breaks;
            ((double *)reference)[at] = breaks || (isinf(lower) && isinf(upper)) ? before : value;
        }
    }
    return is_within;
}

/* Whether a divisor has another sign than at that reference. A Langmuir isotherm has a second
 * branch beyond its pole, and Newton's method may land on it. */
bool is_beyond_pole(Phase *phase, const Element *element, const Lanes *values) {
    Program *divisors = phase->model.divisors;
    const int count = divisors->outputs * phase->groups;
    if (!count) return false;
    Lanes *here = phase->divisors, *there = here + count, opposed = broadcast(0);
    find_reference(phase, values, phase->reference);
    evaluate(phase, divisors, values, element, here);
    evaluate(phase, divisors, phase->reference, element, there);
    for (int at = 0; at < count; at++) opposed = lanes_max(-here[at] * there[at], opposed);
    return largest_lane(opposed) > 0;
}

/* The iterate is a root beyond a pole. Solve again from the first guess, with steps that
 * cross none. If that fails and the root breaks no bound, it stands: the numerator may vanish with
 * its divisor, as in a logarithmic mean. Not so while branches are kept, which a pole may part. */
static Status solve_on_near_side(Phase *phase, const Element *element, const Factors **factors,
                                 const double *sizes) {
    bool is_within_bounds = find_reference(phase, phase->values, phase->reference);
    find_reference(phase, phase->first_guess, phase->reference);
    copy(phase, phase->saved, phase->values);
    copy(phase, phase->values, phase->reference);
    *factors = NULL;
    Status status = newton_with_roots(phase, element, factors, sizes, NULL, true);
    if (status == OK || is_fatal(status) || !is_within_bounds || keeps_branches(phase))
        return status;
    copy(phase, phase->values, phase->saved);
    return OK;
}

static bool equations_hold(Phase *phase, const Element *element, const Lanes *values,
                           const double *scale) {
    evaluate_residual(phase, element, values, phase->residual);
    sum_terms(phase, scale);
    return worst_equation(phase, phase->residual, SATISFIED) < 0;
}

/* Unknowns far below the rest have passed Newton's test unseen. Go on, each on its own scale. */
static Status converge_traces(Phase *phase, const Element *element, const Factors **factors,
                              const double *sizes) {
    double *bulk_scale = phase->scale, *own_scale = phase->trace_scale;
    if (!trace_sizes(phase, sizes, bulk_scale, own_scale)) return OK;
    evaluate_jacobian(phase, element);

    /* What the equations do not need is rounding error, in a variable that is exactly 0. */
    for (int at = 0; at < phase->length; at++)
        phase->trial[at] = bulk_scale[at / phase->groups] ? phase->values[at] : broadcast(0);
    if (equations_hold(phase, element, phase->trial, bulk_scale)) {
        copy(phase, phase->values, phase->trial);
        return OK;
    }
    if (equations_hold(phase, element, phase->values, own_scale)) return OK;

    copy(phase, phase->saved, phase->values);
    *factors = NULL;
    Status status = newton_with_roots(phase, element, factors, sizes, own_scale, true);
    if (status != OK) copy(phase, phase->values, phase->saved); /* the bulk is still right */
    return is_fatal(status) ? status : OK;
}

/* From phase->values, and into it. sizes [unknowns] are the largest values so far. */
Status solve_element(Phase *phase, const Element *element, const Factors **factors,
                     const double *sizes) {
    copy(phase, phase->first_guess, phase->values);
    Status status = newton_with_roots(phase, element, factors, sizes, NULL, false);
    if (status != OK || phase->model.is_linear) return status;
    if (is_beyond_pole(phase, element, phase->values) &&
        (status = solve_on_near_side(phase, element, factors, sizes)) != OK)
        return status;
    if (!is_on_branch(phase, element, phase->first_guess)) return NO_SOLUTION;
    return converge_traces(phase, element, factors, sizes);
}

/* Grow the element from a short one, each solution being the guess for the next.
 * After a failure phase->values holds the last solution, or the guess if there was none. */
Status solve_by_homotopy(Phase *phase, const Element *element, const Factors **factors,
                         const double *sizes) {
    double reached = 0, stride = FIRST_STRIDE;
    copy(phase, phase->continued, phase->values);
    for (int strides = 0; reached < 1; strides++) {
        double share = reached + stride < 1 ? reached + stride : 1;
        Element shorter = *element;
        shorter.rate /= share;
        *factors = NULL;
        Status status = solve_element(phase, &shorter, factors, sizes);
        if (status == OK) {
            copy(phase, phase->continued, phase->values);
            reached = share, stride *= 2;
            continue;
        }
        copy(phase, phase->values, phase->continued);
        stride /= 4;
        double least = keeps_branches(phase) ? LEAST_STRIDE_AT_CORNER : LEAST_STRIDE;
        if (is_fatal(status) || strides > MOST_STRIDES ||
            stride < (reached ? least : LEAST_FIRST_STRIDE)) {
            phase->failure.reached = reached;
            return status;
        }
    }
    return OK;
}
