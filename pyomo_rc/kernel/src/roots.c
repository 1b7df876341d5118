/* Newton's method for equations with roots x^p, 0 < p < 1, of quantities near 0.
 *
 * There a tangent is nearly vertical. Plain steps from above overshoot by more than x itself, and
 * steps from 0 are so short that they pass for convergence. So each root is replaced by its tangent
 * at a separate point. After each solve that point moves to the new x, or to where the root has
 * the tangent's value, whichever is nearer. Circuit simulators limit the voltage of a diode in this
 * way (Nagel 1975, "SPICE2").
 */
#include "phase.h"

/* x^p is continued as x (|x| + TINY)^(p - 1), as in modeling/compiling/fractional_powers.py. */
static const double TINY = 1e-30;
/* Above this fraction of its nominal value, a base is left to the plain method. */
static const double CLEAR_OF_ZERO = 1e-3;
/* The roots have converged when they change by this fraction of their nominal value. */
static const double TOLERANCE = 1e-9;
/* A base that is a difference has rounding noise, which its root magnifies. So the iteration also
 * ends when it has left the unknowns as they are for longer than a climb from TINY takes. */
enum { MAX_ITERATIONS = 100, MAX_IDLE = 30 };

static double power(double x, double p) { return x * pow(fabs(x) + TINY, p - 1); }

static double inverse_power(double y, double p) {
    double x = pow(fabs(y), 1 / p);
    return x > TINY ? copysign(x, y) : y * pow(TINY, 1 - p);
}

static bool is_steep(double exponent) { return 0 < exponent && exponent < 1; }

/* Fill phase->roots from the iterate, and phase->base_scales with each base's nominal value.
 * Returns whether any steep root is near 0. */
static bool measure_roots(Phase *phase, const Element *element, const double *peaks) {
    const int g = phase->groups, count = phase->model.steep_roots;
    Program *program = phase->model.roots;
    nominal_values(phase, peaks, NULL, phase->scale);
    for (int at = 0; at < phase->length; at++) phase->trial[at] = broadcast(phase->scale[at / g]);
    evaluate(phase, program, phase->trial, element, phase->roots);
    for (int r = 0; r < count; r++) phase->base_scales[r] = larger(fabs(phase->roots[r * g][0]), 0);

    evaluate(phase, program, phase->values, element, phase->roots);
    const double *bases = (double *)phase->roots, *exponents = bases + count * g * LANES;
    bool any = false;
    for (int at = 0; at < count * g * LANES; at++) {
        double *size = &phase->base_scales[at / (g * LANES)];
        *size = larger(fabs(bases[at]), *size);
        any |= is_steep(exponents[at]) && !(bases[at] > CLEAR_OF_ZERO * *size);
    }
    return any;
}

/* Move the tangent points after a solve. Returns whether they have converged. */
static bool move_tangent_points(Phase *phase) {
    const int lanes = phase->groups * LANES, count = phase->model.steep_roots * lanes;
    const double *bases = (double *)phase->roots, *exponents = bases + count;
    double *points = (double *)phase->tangent_points, *previous = (double *)phase->previous_bases;
    bool converged = true;
    for (int at = 0; at < count; at++) {
        double x = bases[at], p = exponents[at], point = points[at];
        if (!is_steep(p)) continue;
        double at_point = power(point, p);
        double allowed = TOLERANCE * power(phase->base_scales[at / lanes], p);
        double on_tangent = pow(fabs(point) + TINY, p - 1) * (point + p * (x - point));
        converged &= fabs(power(x, p) - at_point) <= allowed &&
                     fabs(on_tangent - at_point) <= allowed;

        /* A base that does not respond to its root is right as it stands. */
        double by_value = inverse_power(on_tangent, p);
        bool is_settled = fabs(x - previous[at]) <= 0.1 * fabs(x);
        points[at] = is_settled || fabs(x - point) <= fabs(by_value - point) ? x : by_value;
        previous[at] = x;
    }
    return converged;
}

static bool has_moved(const Phase *phase, const Lanes *before) {
    for (int at = 0; at < phase->length; at++)
        if (largest_lane(lanes_abs(phase->values[at] - before[at])) >
            TOLERANCE * phase->scale[at / phase->groups])
            return true;
    return false;
}

/* Solve with tangents in place of the roots, and move their points, until both agree.
 * phase->roots must be those of the iterate. */
static Status follow_tangents(Phase *phase, const Element *element, const double *peaks,
                              const double *fixed_scale, bool avoid_poles) {
    const size_t bytes = phase->model.steep_roots * phase->groups * sizeof(Lanes);
    memcpy(phase->tangent_points, phase->roots, bytes);
    memset(phase->previous_bases, 0xff, bytes); /* NaN */
    for (int iteration = 0, idle = 0; iteration < MAX_ITERATIONS; iteration++) {
        const Factors *factors = NULL;
        memcpy(phase->before_tangents, phase->values, phase->length * sizeof(Lanes));
        phase->on_tangents = true;
        Status status = newton(phase, element, &factors, peaks, fixed_scale, avoid_poles);
        phase->on_tangents = false;
        if (status != OK) return status;
        measure_roots(phase, element, peaks);
        idle = has_moved(phase, phase->before_tangents) ? 0 : idle + 1;
        if (move_tangent_points(phase) || idle == MAX_IDLE) return OK;
    }
    return NO_SOLUTION;
}

/* As newton, but switches to the tangents if the base of a steep root is near 0. */
Status newton_with_roots(Phase *phase, const Element *element, const Factors **factors,
                         const double *peaks, const double *fixed_scale, bool avoid_poles) {
    if (!phase->model.steep_roots)
        return newton(phase, element, factors, peaks, fixed_scale, avoid_poles);
    if (!measure_roots(phase, element, peaks)) {
        memcpy(phase->before_tangents, phase->values, phase->length * sizeof(Lanes));
        Status status = newton(phase, element, factors, peaks, fixed_scale, avoid_poles);
        if (is_fatal(status) || !measure_roots(phase, element, peaks)) return status;
        if (status != OK) {
            memcpy(phase->values, phase->before_tangents, phase->length * sizeof(Lanes));
            measure_roots(phase, element, peaks);
        }
    }
    *factors = NULL;
    return follow_tangents(phase, element, peaks, fixed_scale, avoid_poles);
}
