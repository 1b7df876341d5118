/* The sizes against which changes and residuals are judged.
 *
 * An unknown's typical size is the largest value in its family (one profile along a bed), so that
 * the empty end of a column is not resolved to more digits than the full one. Magnitudes in
 * dynamics/states.py gives the same sizes to the rest of the library.
 */
#include "phase.h"

/* No typical size is below this share of the largest, or of 1: rounding noise in an empty column
 * would never look converged. What lies below it in the whole plant is a trace. */
static const double LEAST_SHARE = 1e-5;

/* Keeps the weights of a plant that is all zeros finite. */
static const double TINY = 1e-200;

/* Fill phase->family_sizes from the iterate, and give the floor.
 * sizes [unknowns] are earlier values, and the iterate after `step` counts too.
 * Each may be NULL. */
static double measure_families(Phase *phase, const double *sizes, const Lanes *step) {
    const Model *model = &phase->model;
    const int g = phase->groups;
    double *family_sizes = phase->family_sizes, largest = 0;
    for (int f = 0; f < model->families; f++) family_sizes[f] = 0;
    for (int i = 0; i < model->unknowns; i++) {
        Lanes seen = broadcast(sizes ? sizes[i] : 0);
        for (int at = i * g; at < (i + 1) * g; at++) {
            seen = lanes_max(lanes_abs(phase->values[at]), seen);
            if (step) seen = lanes_max(lanes_abs(phase->values[at] - step[at]), seen);
        }
        family_sizes[model->family[i]] = larger(largest_lane(seen), family_sizes[model->family[i]]);
    }
    for (int f = 0; f < model->families; f++) largest = larger(family_sizes[f], largest);
    return LEAST_SHARE * (largest < 1 ? largest : 1);
}

/* Fill scale [unknowns]. */
void typical_sizes(Phase *phase, const double *sizes, const Lanes *step, double *scale) {
    double floor = measure_families(phase, sizes, step) + TINY;
    for (int i = 0; i < phase->model.unknowns; i++)
        scale[i] = larger(phase->family_sizes[phase->model.family[i]], floor);
}

/* Whether there are traces. If so, own_scale [unknowns] lets them count as much as the bulk, and
 * bulk_scale [unknowns] is the same but 0 for them. */
bool trace_sizes(Phase *phase, const double *sizes, double *bulk_scale, double *own_scale) {
    const Model *model = &phase->model;
    double floor = measure_families(phase, sizes, NULL), *kind_sizes = phase->kind_sizes;
    bool any = false;
    for (int k = 0; k < model->kinds; k++) kind_sizes[k] = 0;
    for (int f = 0; f < model->families; f++)
        kind_sizes[model->kind[f]] = larger(phase->family_sizes[f], kind_sizes[model->kind[f]]);
    for (int k = 0; k < model->kinds; k++) any |= kind_sizes[k] > 0 && kind_sizes[k] < floor;
    for (int i = 0; any && i < model->unknowns; i++) {
        double family_size = phase->family_sizes[model->family[i]];
        double kind_size = kind_sizes[model->kind[model->family[i]]];
        bool is_trace = kind_size > 0 && kind_size < floor;
        own_scale[i] = larger(family_size, is_trace ? LEAST_SHARE * kind_size : floor + TINY);
        bulk_scale[i] = is_trace ? 0 : own_scale[i];
    }
    return any;
}

/* phase->terms = |Newton matrix| scale: the size of the terms in each equation. */
void sum_terms(Phase *phase, const double *scale) {
    const Matrix *matrix = &phase->matrix;
    const int g = phase->groups;
    for (int h = 0; h < g; h++) {
        Lanes slope_weight = broadcast(0);
        for (int k = 0; k < matrix->points; k++)
            slope_weight += matrix->rate * lanes_abs(matrix->differentiation[k][h]);
        for (int i = 0; i < matrix->unknowns; i++) {
            Lanes sum = broadcast(0);
            for (int e = matrix->row_starts[i]; e < matrix->row_starts[i + 1]; e++) {
                Lanes term = lanes_abs(matrix->entries[(size_t)e * g + h]);
                if (is_by_slope(matrix, e)) term *= slope_weight;
                sum += term * scale[unknown_of(matrix, e)];
            }
            phase->terms[i * g + h] = sum;
        }
    }
}

/* The equation whose residual is largest against its terms; -1 if none is above this share. */
int worst_equation(const Phase *phase, const Lanes *residual, double share) {
    int worst = -1;
    double largest = 0;
    for (int at = 0; at < phase->length; at++) {
        Lanes size = lanes_abs(residual[at]), allowed = share * phase->terms[at];
        for (int j = 0; j < LANES; j++) {
            if (size[j] <= allowed[j]) continue;
            double excess = size[j] / allowed[j];
            if (worst < 0 || excess > largest) worst = at / phase->groups, largest = excess;
        }
    }
    return worst;
}
