/* The numerical factorization, row by row in a dense work row (Crout's form, in the order IKJ).
 *
 * Blocks have b columns of g = groups_for(b) Lanes. The loops are compiled once for three points,
 * which is the default, and once for any number.
 */
#include "lu.h"

enum { MAX_BLOCK_LENGTH = MAX_POINTS * MAX_GROUPS };

/* Entry (j, k) of a block. */
INLINE double entry_of(const Lanes *block, int b, int j, int k) {
    return ((const double *)(block + k * groups_for(b)))[j];
}

/* result = left right, or result -= left right. */
INLINE void multiply(int b, const Lanes *left, const Lanes *right, Lanes *result, bool subtract) {
    const int g = groups_for(b);
    Lanes sums[MAX_BLOCK_LENGTH];
    for (int k = 0; k < b; k++)
        for (int h = 0; h < g; h++) {
            Lanes sum = subtract ? result[k * g + h] : broadcast(0);
            for (int j = 0; j < b; j++) {
                Lanes term = left[j * g + h] * entry_of(right, b, j, k);
                sum = subtract ? sum - term : sum + term;
            }
            sums[k * g + h] = sum;
        }
    for (int i = 0; i < b * g; i++) result[i] = sums[i];
}

/* By Gauss-Jordan elimination with partial pivoting. */
static bool invert(int b, const Lanes *block, Lanes *inverse) {
    double rows[MAX_POINTS][2 * MAX_POINTS];
    for (int j = 0; j < b; j++)
        for (int k = 0; k < b; k++) rows[j][k] = entry_of(block, b, j, k), rows[j][b + k] = j == k;
    for (int k = 0; k < b; k++) {
        int best = k;
        for (int j = k + 1; j < b; j++)
            if (fabs(rows[j][k]) > fabs(rows[best][k])) best = j;
        double scale = 1 / rows[best][k];
        if (!isfinite(scale) || scale == 0) return false;
        for (int c = k; c < 2 * b; c++) {
            double scaled = rows[best][c] * scale;
            rows[best][c] = rows[k][c], rows[k][c] = scaled;
        }
        for (int j = 0; j < b; j++) {
            double multiplier = rows[j][k];
            for (int c = k; j != k && c < 2 * b; c++) rows[j][c] -= multiplier * rows[k][c];
        }
    }
    const int lanes = LANES * groups_for(b);
    for (int k = 0; k < b; k++)
        for (int j = 0; j < lanes; j++)
            ((double *)inverse)[k * lanes + j] = rows[point_of(j, b)][b + k];
    return true;
}

/* By cofactors, which is several times faster, unless the determinant is out of range. */
INLINE bool invert_three(const Lanes *block, Lanes *inverse) {
    double cofactors[3][3];
    for (int j = 0; j < 3; j++)
        for (int k = 0; k < 3; k++) {
            int j1 = (j + 1) % 3, j2 = (j + 2) % 3, k1 = (k + 1) % 3, k2 = (k + 2) % 3;
            cofactors[j][k] = block[k1][j1] * block[k2][j2] - block[k2][j1] * block[k1][j2];
        }
    double determinant = 0;
    for (int k = 0; k < 3; k++) determinant += block[k][0] * cofactors[0][k];
    if (!(fabs(determinant) > 1e-200 && fabs(determinant) < 1e200))
        return invert(3, block, inverse);
    for (int j = 0; j < 3; j++) {
        const double *row = cofactors[j];
        inverse[j] = (Lanes){row[0], row[1], row[2], row[2]} * (1 / determinant);
    }
    return true;
}

/* Add the blocks of one equation to the work row. */
INLINE void scatter_blocks(int b, const Matrix *matrix, const Pivots *pivots, int equation,
                           Lanes *work) {
    const int g = groups_for(b);
    for (int e = matrix->row_starts[equation]; e < matrix->row_starts[equation + 1]; e++) {
        Lanes *block = work + (size_t)pivots->column_positions[unknown_of(matrix, e)] * b * g;
        bool by_slope = is_slope_entry(matrix, e);
        for (int h = 0; h < g; h++) {
            Lanes value = matrix->entries[(size_t)e * g + h] * (by_slope ? matrix->rate : 1);
            for (int k = 0; k < b; k++)
                block[k * g + h] +=
                    value * (by_slope ? matrix->differentiation : matrix->identity)[k][h];
        }
    }
}

/* The same for blocks of size 1, where a row is one equation at one point. */
static void scatter_scalars(const Matrix *matrix, const Pivots *pivots, int row, Lanes *work) {
    int points = matrix->points, equation = row / points, j = row % points;
    for (int e = matrix->row_starts[equation]; e < matrix->row_starts[equation + 1]; e++) {
        const int32_t *positions = pivots->column_positions + unknown_of(matrix, e) * points;
        double value = ((const double *)(matrix->entries + (size_t)e * matrix->groups))[j];
        if (!is_slope_entry(matrix, e)) work[positions[j]] += value;
        for (int k = 0; is_slope_entry(matrix, e) && k < points; k++)
            work[positions[k]] +=
                value * matrix->rate * ((const double *)matrix->differentiation[k])[j];
    }
}

/* Move a block out of the work row, which is zero again once all have been taken. */
INLINE void take(int length, Lanes *from, Lanes *to) {
    for (int i = 0; i < length; i++) to[i] = from[i], from[i] = broadcast(0);
}

INLINE Status factor(int b, const Matrix *matrix, const Pivots *pivots, Lanes *lower, Lanes *work) {
    const int32_t *upper_starts = pivots->upper_starts, *upper_columns = pivots->upper_columns;
    const size_t length = b * groups_for(b);
    Lanes *upper = lower + pivots->lower_starts[pivots->size] * length;
    Lanes block[MAX_BLOCK_LENGTH], inverse[MAX_BLOCK_LENGTH];
    for (int i = 0; i < pivots->size; i++) {
        if (b == matrix->points) scatter_blocks(b, matrix, pivots, pivots->rows[i], work);
        else scatter_scalars(matrix, pivots, pivots->rows[i], work);

        int diagonal = pivots->lower_starts[i + 1] - 1;
        for (int p = pivots->lower_starts[i]; p < diagonal; p++) {
            int k = pivots->lower_columns[p];
            take(length, work + k * length, block);
            for (size_t c = 0; c < length; c++) lower[p * length + c] = block[c];
            for (int q = upper_starts[k], end = upper_starts[k + 1]; q < end; q++)
                multiply(b, block, upper + q * length, work + upper_columns[q] * length, true);
        }
        Lanes pivot[MAX_BLOCK_LENGTH], *stored = lower + diagonal * length;
        take(length, work + i * length, pivot);
        if (!(b == 3 ? invert_three(pivot, stored) : invert(b, pivot, stored))) {
            memset(work, 0, pivots->size * length * sizeof(Lanes));
            return SINGULAR;
        }
        for (size_t c = 0; c < length; c++) inverse[c] = stored[c];
        for (int q = upper_starts[i], end = upper_starts[i + 1]; q < end; q++) {
            Lanes *entry = work + upper_columns[q] * length;
            multiply(b, inverse, entry, upper + q * length, false);
            for (size_t c = 0; c < length; c++) entry[c] = broadcast(0);
        }
    }
    return OK;
}

void factors_clear(Factors *factors) {
    pivots_drop(factors->pivots);
    release(factors->blocks);
    *factors = (Factors){0};
}

Status lu_factor(const Matrix *matrix, Pivots *pivots, Factors *factors, Lanes *work) {
    const int b = pivots->block;
    size_t blocks = (size_t)pivots->lower_starts[pivots->size] + pivots->upper_starts[pivots->size];
    size_t needed = blocks * b * groups_for(b);
    pivots_share(pivots);
    pivots_drop(factors->pivots);
    factors->pivots = pivots;
    if (needed > factors->capacity) {
        release(factors->blocks);
        factors->blocks = allocate(needed, sizeof(Lanes));
        factors->capacity = factors->blocks ? needed : 0;
        if (!factors->blocks) return OUT_OF_MEMORY;
    }
    if (b == 3) return factor(3, matrix, pivots, factors->blocks, work);
    return factor(b, matrix, pivots, factors->blocks, work);
}
