/* Forward and backward substitution with the factors of lu.c.
 *
 * For one right-hand side the SIMD lanes are the rows of a block. For a panel they are its eight
 * right-hand sides, which then cost little more than two single ones.
 */
#include "lu.h"

/* sums[k] += (column k of the block) x[k]. Separate sums do not wait for each other. */
INLINE void add_product(int b, const Lanes *block, const Lanes *x, Lanes *sums) {
    const int g = groups_for(b);
    for (int k = 0; k < b; k++)
        for (int h = 0; h < g; h++) sums[k * g + h] += block[k * g + h] * ((const double *)x)[k];
}

/* x -= the blocks first .. end of a row, times their parts of the column. */
INLINE void reduce(int b, const Lanes *blocks, const int32_t *positions, int first, int end,
                   int stride, const Lanes *column, Lanes *x) {
    const int g = groups_for(b);
    Lanes sums[MAX_POINTS * MAX_GROUPS];
    for (int i = 0; i < b * g; i++) sums[i] = broadcast(0);
    for (int p = first; p != end; p += stride)
        add_product(b, blocks + (size_t)p * b * g, column + positions[p] * g, sums);
    for (int h = 0; h < g; h++) {
        Lanes rest = x[h];
        for (int k = 0; k < b; k++) rest -= sums[k * g + h];
        x[h] = rest;
    }
}

INLINE void column_with(int b, const Factors *factors, Lanes *column) {
    const Pivots *pivots = factors->pivots;
    const int g = groups_for(b);
    const Lanes *lower = factors->blocks;
    const Lanes *upper = lower + (size_t)pivots->lower_starts[pivots->size] * b * g;
    for (int i = 0; i < pivots->size; i++) {
        int diagonal = pivots->lower_starts[i + 1] - 1;
        const Lanes *inverse = lower + (size_t)diagonal * b * g;
        Lanes rest[MAX_GROUPS];
        for (int h = 0; h < g; h++) rest[h] = column[i * g + h];
        reduce(b, lower, pivots->lower_columns, pivots->lower_starts[i], diagonal, 1, column, rest);
        for (int h = 0; h < g; h++) {
            Lanes sum = inverse[h] * rest[0][0];
            for (int k = 1; k < b; k++) sum += inverse[k * g + h] * rest[k / LANES][k % LANES];
            column[i * g + h] = sum;
        }
    }
    for (int i = pivots->size - 1; i >= 0; i--) /* backwards through memory, the newest x last */
        reduce(b, upper, pivots->upper_columns, pivots->upper_starts[i + 1] - 1,
               pivots->upper_starts[i] - 1, -1, column, column + i * g);
}

void substitute_column(const Factors *factors, Lanes *column) {
    if (factors->pivots->block == 3) column_with(3, factors, column);
    else column_with(factors->pivots->block, factors, column);
}

/* x [b] -= block known [b] */
INLINE void subtract_product(int b, const Lanes *block, const Panel *known, Panel *x) {
    const double *entries = (const double *)block;
    for (int k = 0; k < b; k++)
        for (int j = 0; j < b; j++) x[j] -= entries[k * LANES * groups_for(b) + j] * known[k];
}

INLINE void panel_with(int b, const Factors *factors, Panel *panel) {
    const Pivots *pivots = factors->pivots;
    const size_t length = b * groups_for(b);
    const Lanes *lower = factors->blocks;
    const Lanes *upper = lower + pivots->lower_starts[pivots->size] * length;
    Panel x[MAX_POINTS];
    for (int i = 0; i < pivots->size; i++) {
        int diagonal = pivots->lower_starts[i + 1] - 1;
        for (int j = 0; j < b; j++) x[j] = panel[i * b + j];
        for (int p = pivots->lower_starts[i]; p < diagonal; p++)
            subtract_product(b, lower + p * length, panel + pivots->lower_columns[p] * b, x);
        const double *inverse = (const double *)(lower + diagonal * length);
        for (int j = 0; j < b; j++) {
            Panel sum = inverse[j] * x[0];
            for (int k = 1; k < b; k++) sum += inverse[k * LANES * groups_for(b) + j] * x[k];
            panel[i * b + j] = sum;
        }
    }
    for (int i = pivots->size - 1; i >= 0; i--) {
        for (int j = 0; j < b; j++) x[j] = panel[i * b + j];
        for (int q = pivots->upper_starts[i + 1] - 1; q >= pivots->upper_starts[i]; q--)
            subtract_product(b, upper + q * length, panel + pivots->upper_columns[q] * b, x);
        for (int j = 0; j < b; j++) panel[i * b + j] = x[j];
    }
}

void substitute_panel(const Factors *factors, Panel *panel) {
    if (factors->pivots->block == 3) panel_with(3, factors, panel);
    else panel_with(factors->pivots->block, factors, panel);
}

void lu_solve(const Matrix *matrix, const Factors *factors, const Lanes *right, Lanes *solution,
              Lanes *work) {
    const Pivots *pivots = factors->pivots;
    const int n = matrix->unknowns, points = matrix->points, g = matrix->groups;
    if (pivots->block == points) {
        for (int h = 0; h < g; h++)
            for (int i = 0; i < n; i++) work[i * g + h] = right[pivots->rows[i] * g + h];
        substitute_column(factors, work);
        for (int h = 0; h < g; h++)
            for (int i = 0; i < n; i++)
                solution[i * g + h] = work[pivots->column_positions[i] * g + h];
        return;
    }
    for (int i = 0; i < n; i++)
        for (int j = 0; j < points; j++)
            work[pivots->row_positions[i * points + j]] =
                broadcast(((const double *)(right + i * g))[j]);
    substitute_column(factors, work);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < LANES * g; j++)
            ((double *)(solution + i * g))[j] =
                work[pivots->column_positions[i * points + point_of(j, points)]][0];
}
