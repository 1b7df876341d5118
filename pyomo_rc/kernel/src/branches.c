/* Whether the algebraic unknowns are on the branch on which they began.
 *
 * Along one branch of g(x, z) = 0 the determinant of dg/dz keeps its sign, and the neighbouring
 * branches have the other sign (Allgower and Georg 1990, "Numerical Continuation Methods"). That
 * holds for each irreducible block of the equations on its own.
 */
#include "phase.h"

/* The sign of the determinant of a block [size, size] whose entries lie `stride` apart, by
 * Gaussian elimination with partial pivoting: 1, -1, or 0 if it is singular. */
static double determinant_sign(const double *block, int size, int stride) {
    double a[LARGEST_BLOCK][LARGEST_BLOCK], sign = 1;
    for (int i = 0; i < size * size; i++) a[i / size][i % size] = block[i * stride];
    for (int k = 0; k < size; k++) {
        int pivot = k;
        for (int i = k + 1; i < size; i++)
            if (fabs(a[i][k]) > fabs(a[pivot][k])) pivot = i;
        if (!(fabs(a[pivot][k]) > 0)) return 0;
        for (int j = k; pivot != k && j < size; j++) {
            double entry = a[k][j];
            a[k][j] = a[pivot][j], a[pivot][j] = entry;
        }
        if ((a[k][k] < 0) != (pivot != k)) sign = -sign;
        for (int i = k + 1; i < size; i++)
            for (int j = k + 1; j < size; j++) a[i][j] -= a[i][k] / a[k][k] * a[k][j];
    }
    return sign;
}

static bool has_right_signs(Phase *phase, const Element *element, const Lanes *values) {
    const Model *model = &phase->model;
    const int stride = phase->groups * LANES;
    evaluate(phase, model->branch_entries, values, element, phase->branch_entries);
    const double *block = (double *)phase->branch_entries;
    for (int b = 0; b < model->branches; b++) {
        const int size = model->branch_sizes[b];
        for (int j = 0; model->branch_signs[b] && j < model->points; j++)
            if (determinant_sign(block + j, size, stride) == -model->branch_signs[b]) {
                phase->failure.equation = model->branch_equations[b];
                return false;
            }
        block += size * size * stride;
    }
    return true;
}

bool keeps_branches(const Phase *phase) {
    for (int b = 0; b < phase->model.branches; b++)
        if (phase->model.branch_signs[b]) return true;
    return false;
}

/* Fill phase->trial with the iterate, but halve each branch unknown whose sign differs from the
 * guess. Returns whether there is one. */
static bool halve_reversed(Phase *phase, const Lanes *guess) {
    const int lanes = phase->groups * LANES;
    double *trial = (double *)phase->trial;
    bool any = false;
    memcpy(trial, phase->values, phase->length * sizeof(Lanes));
    for (int b = 0; b < phase->model.branch_unknown_count; b++)
        for (int j = 0, at = phase->model.branch_unknowns[b] * lanes; j < lanes; j++, at++)
            if (trial[at] * ((const double *)guess)[at] < 0) trial[at] /= 2, any = true;
    return any;
}

/* Whether the iterate is on the chosen branch. Two branches further on, the determinant has the
 * right sign again, so points between the guess and the iterate are tested too. */
bool is_on_branch(Phase *phase, const Element *element, const Lanes *guess) {
    if (!keeps_branches(phase)) return true;
    if (!has_right_signs(phase, element, phase->values)) return false;
    if (halve_reversed(phase, guess) && !has_right_signs(phase, element, phase->trial))
        return false;
    for (int at = 0; at < phase->length; at++)
        phase->trial[at] = (phase->values[at] + guess[at]) / 2;
    return has_right_signs(phase, element, phase->trial);
}
