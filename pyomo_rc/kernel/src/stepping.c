/* Stepping through the elements of a phase, and the guesses that each is tried from.
 *
 * Each entry point treats the elements first .. end, so that Python gets control back in time to
 * notice Ctrl-C. After a failure, the element's values are the last that could be reached.
 */
#include "phase.h"

/* A root or a logarithm of an empty state has no slope at 0, so a guess replaces 0 by this. */
static const double NEARLY_EMPTY = 1e-6;

/* Guess that all points have the values point [unknowns], with `empty` in place of zeros.
 * Returns whether there were zeros. */
static bool guess_constant(Phase *phase, const double *point, double empty) {
    const int g = phase->groups;
    bool has_zeros = false;
    for (int h = 0; h < g; h++)
        for (int i = 0; i < phase->model.unknowns; i++) {
            has_zeros |= point[i] == 0;
            phase->values[i * g + h] = broadcast(point[i] == 0 ? empty : point[i]);
        }
    return has_zeros;
}

/* Solve from the values before the element, before [unknowns], by up to three attempts: from
 * that constant guess, from the same with its zeros raised a little, and by the homotopy. */
static Status solve_from_start(Phase *phase, const Element *element, const Factors **factors,
                               const double *before, const double *peaks) {
    bool has_zeros = guess_constant(phase, before, 0);
    Status status = solve_element(phase, element, factors, peaks);
    if (status == OK || is_fatal(status)) return status;
    if (has_zeros) {
        guess_constant(phase, before, NEARLY_EMPTY);
        *factors = NULL;
        status = solve_element(phase, element, factors, peaks);
        if (status == OK || is_fatal(status)) return status;
    }
    guess_constant(phase, before, 0);
    return solve_by_homotopy(phase, element, factors, peaks);
}

/* Solve from element k of a nearby solution, shifted to the new start. */
static Status solve_from_nearby(Phase *phase, const Element *element, const Factors **factors,
                                const Elements *nearby, int k, const double *peaks) {
    const Model *model = &phase->model;
    Element old = element_at(phase, nearby, k);
    load_values(phase, nearby, k);
    if (!memcmp(old.start, element->start, model->states * sizeof(double)) &&
        !memcmp(old.settings, element->settings, model->settings * sizeof(double)))
        return OK;
    for (int h = 0; h < phase->groups; h++)
        for (int i = 0; i < model->states; i++)
            phase->values[i * phase->groups + h] += element->start[i] - old.start[i];
    return solve_element(phase, element, factors, peaks);
}

/* Whether element k should begin with the factors that the one before it ended with. */
static bool inherits_factors(const Phase *phase, const Elements *elements, int k) {
    if (!k) return false;
    Element element = element_at(phase, elements, k), before = element_at(phase, elements, k - 1);
    return phase->model.is_linear ? have_same_matrix(phase, &element, &before)
                                  : element.rate == before.rate;
}

/* The values at the last point of element k. */
static double *end_of(const Phase *phase, const Elements *elements, int k) {
    return elements->values + ((size_t)(k + 1) * phase->model.points - 1) * phase->model.unknowns;
}

static void set_start(const Phase *phase, Elements *elements, int k, const double *values) {
    size_t states = phase->model.states;
    memcpy(elements->starts + k * states, values, states * sizeof(double));
}

static Status report(const Phase *phase, Status status, int k, Failure *failure) {
    *failure = phase->failure;
    failure->element = k;
    return status;
}

/* Solve the elements one after the other, and fill their starts and values.
 *
 * initial [unknowns]: the states at the start of the phase, and a guess of the other unknowns.
 * peaks [unknowns]: the largest absolute values so far, which are kept up to date.
 * nearby, nearby_factors: a similar solution and its linearization's factors. Each may be NULL.
 */
EXPORT Status rc_phase_run(Phase *phase, Elements *elements, int first, int end,
                           const double *initial, double *peaks, const Elements *nearby,
                           const FactorSet *nearby_factors, Failure *failure) {
    const Factors *factors = NULL;
    for (int k = first; k < end; k++) {
        const double *before = k ? end_of(phase, elements, k - 1) : initial;
        for (int i = 0; i < phase->model.unknowns; i++)
            peaks[i] = larger(fabs(before[i]), peaks[i]);
        set_start(phase, elements, k, before);
        memcpy(phase->before, before, phase->model.unknowns * sizeof(double));
        Element element = element_at(phase, elements, k);
        if (!inherits_factors(phase, elements, k)) factors = NULL;

        Status status = NO_SOLUTION;
        if (nearby && !phase->model.is_linear) {
            if (nearby_factors) factors = &nearby_factors->factors[nearby_factors->source[k]];
            status = solve_from_nearby(phase, &element, &factors, nearby, k, peaks);
            if (status != OK) factors = NULL;
        }
        if (status != OK && !is_fatal(status))
            status = solve_from_start(phase, &element, &factors, before, peaks);
        store_values(phase, elements, k);
        if (status != OK) return report(phase, status, k, failure);
    }
    return OK;
}

/* Solve each element from the guess in its values. It starts where the one before ends if
 * is_chained [count] says so, and else from the start that it has. initial is as above. */
EXPORT Status rc_phase_correct(Phase *phase, Elements *elements, int first, int end,
                               const double *initial, const uint8_t *is_chained,
                               const double *peaks, Failure *failure) {
    const Factors *factors = NULL;
    for (int k = first; k < end; k++) {
        if (k && is_chained[k]) set_start(phase, elements, k, end_of(phase, elements, k - 1));
        Element element = element_at(phase, elements, k);
        if (!inherits_factors(phase, elements, k)) factors = NULL;
        const size_t unknowns = phase->model.unknowns;
        memcpy(phase->before, k ? end_of(phase, elements, k - 1) : initial,
               unknowns * sizeof(double));
        memcpy(phase->before, element.start, phase->model.states * sizeof(double));
        load_values(phase, elements, k);
        Status status = solve_element(phase, &element, &factors, peaks);
        if (status != OK && !is_fatal(status)) {
            factors = NULL;
            status = solve_from_start(phase, &element, &factors, phase->before, peaks);
        }
        store_values(phase, elements, k);
        if (status != OK) return report(phase, status, k, failure);
    }
    return OK;
}

/* Solve element k by the homotopy, from a guess [unknowns] of the values just after its start. */
EXPORT Status rc_phase_retry(Phase *phase, Elements *elements, int k, const double *guess,
                             const double *peaks, Failure *failure) {
    const Factors *factors = NULL;
    Element element = element_at(phase, elements, k);
    guess_constant(phase, guess, 0);
    memcpy(phase->before, guess, phase->model.unknowns * sizeof(double));
    Status status = solve_by_homotopy(phase, &element, &factors, peaks);
    store_values(phase, elements, k);
    return report(phase, status, k, failure);
}
