/* Nominal values of the unknowns, and the sizes of the equations' terms.
 *
 * Newton steps are scaled by the former, and residuals by the latter. An unknown's nominal value is
 * the peak absolute value in its family (one profile along a bed), so that the empty end of a
 * column is not resolved to more digits than the full one. NominalValues in dynamics/nominal.py has
 * the same definition, and the two must agree.
 */
#include "phase.h"

/* No nominal value is below this fraction of min(largest peak, 1), or rounding noise in an empty
 * column would never look converged. What lies below this floor in the whole plant is a trace. */
static const double RELATIVE_FLOOR = 1e-5;

/* Keeps the weights of a plant that is all zeros finite. */
static const double TINY = 1e-200;

/* Fill phase->family_peaks from the iterate, and return the floor.
 * peaks [unknowns] are earlier peak values, and the iterate after `step` counts too.
 * Each may be NULL. */
static double find_family_peaks(Phase *phase, const double *peaks, const Lanes *step) {
    const Model *model = &phase->model;
    const int g = phase->groups;
    double *family_peaks = phase->family_peaks, largest = 0;
    for (int f = 0; f < model->families; f++) family_peaks[f] = 0;
    for (int i = 0; i < model->unknowns; i++) {
        Lanes peak = broadcast(peaks ? peaks[i] : 0);
        for (int at = i * g; at < (i + 1) * g; at++) {
            peak = lanes_max(lanes_abs(phase->values[at]), peak);
            if (step) peak = lanes_max(lanes_abs(phase->values[at] - step[at]), peak);
        }
        family_peaks[model->family[i]] = larger(largest_lane(peak), family_peaks[model->family[i]]);
    }
    for (int f = 0; f < model->families; f++) largest = larger(family_peaks[f], largest);
    return RELATIVE_FLOOR * (largest < 1 ? largest : 1);
}

/* Fill scale [unknowns] with the nominal values. The other arguments are as above. */
void nominal_values(Phase *phase, const double *peaks, const Lanes *step, double *scale) {
    double floor = find_family_peaks(phase, peaks, step) + TINY;
    for (int i = 0; i < phase->model.unknowns; i++)
        scale[i] = larger(phase->family_peaks[phase->model.family[i]], floor);
}

/* Whether there are traces. If so, trace_scale [unknowns] lets them count as much as the bulk, and
 * bulk_scale [unknowns] is the same but 0 for them. */
bool trace_nominal_values(Phase *phase, const double *peaks, double *bulk_scale,
                          double *trace_scale) {
    const Model *model = &phase->model;
    double floor = find_family_peaks(phase, peaks, NULL), *kind_peaks = phase->kind_peaks;
    bool any = false;
    for (int k = 0; k < model->kinds; k++) kind_peaks[k] = 0;
    for (int f = 0; f < model->families; f++)
        kind_peaks[model->kind[f]] = larger(phase->family_peaks[f], kind_peaks[model->kind[f]]);
    for (int k = 0; k < model->kinds; k++) any |= kind_peaks[k] > 0 && kind_peaks[k] < floor;
    for (int i = 0; any && i < model->unknowns; i++) {
        double family_peak = phase->family_peaks[model->family[i]];
        double kind_peak = kind_peaks[model->kind[model->family[i]]];
        bool is_trace = kind_peak > 0 && kind_peak < floor;
        trace_scale[i] = larger(family_peak, is_trace ? RELATIVE_FLOOR * kind_peak : floor + TINY);
        bulk_scale[i] = is_trace ? 0 : trace_scale[i];
    }
    return any;
}

/* phase->terms = |Newton matrix| scale: the size of each equation's terms. */
void sum_term_sizes(Phase *phase, const double *scale) {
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
                if (is_slope_entry(matrix, e)) term *= slope_weight;
                sum += term * scale[unknown_of(matrix, e)];
            }
            phase->terms[i * g + h] = sum;
        }
    }
}

/* The equation whose residual is largest relative to phase->terms; -1 if no such ratio is above
 * the tolerance. */
int worst_equation(const Phase *phase, const Lanes *residual, double tolerance) {
    int worst = -1;
    double largest = 0;
    for (int at = 0; at < phase->length; at++) {
        Lanes size = lanes_abs(residual[at]), allowed = tolerance * phase->terms[at];
        for (int j = 0; j < LANES; j++) {
            if (size[j] <= allowed[j]) continue;
            double ratio = size[j] / allowed[j];
            if (worst < 0 || ratio > largest) worst = at / phase->groups, largest = ratio;
        }
    }
    return worst;
}
