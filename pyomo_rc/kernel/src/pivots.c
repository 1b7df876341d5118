/* The pattern of L and U for a given order of pivots, found row by row: a row has the entries of
 * the matrix, and those of each row of U that it is reduced by (Rose and Tarjan 1978). */
#include "lu.h"

typedef struct {
    int32_t *items;
    int count, capacity;
} List;

static bool grow(List *list, int more) {
    if (list->count > INT32_MAX / 2 - more) return false;
    if (list->count + more <= list->capacity) return true;
    int capacity = 2 * (list->count + more);
    int32_t *items = realloc(list->items, capacity * sizeof *items);
    if (!items) return false;
    list->items = items, list->capacity = capacity;
    return true;
}

/* Mark the columns, by position, in which the matrix itself has an entry in this row. */
static void mark_entries(const Matrix *matrix, const Pivots *pivots, int row, uint8_t *marked) {
    int parts = matrix->points / pivots->block; /* the rows that one equation makes */
    int equation = row / parts;
    for (int e = matrix->row_starts[equation]; e < matrix->row_starts[equation + 1]; e++)
        for (int k = 0; k < parts; k++)
            if (is_slope_entry(matrix, e) || k == row % parts)
                marked[pivots->column_positions[unknown_of(matrix, e) * parts + k]] = true;
}

/* The first marked position from `from` on, which is unmarked; `size` if there is none. */
static int take_marked(uint8_t *marked, int from, int size) {
    uint8_t *mark = memchr(marked + from, true, size - from);
    if (!mark) return size;
    *mark = false;
    return (int)(mark - marked);
}

static bool find_fill(const Matrix *matrix, Pivots *pivots, uint8_t *marked) {
    List lower = {0}, upper = {0};
    int size = pivots->size, i = 0;
    for (; i < size && grow(&lower, size) && grow(&upper, size); i++) {
        mark_entries(matrix, pivots, pivots->rows[i], marked);
        marked[i] = true;
        int k = -1;
        while ((k = take_marked(marked, k + 1, size)) < size) {
            List *part = k <= i ? &lower : &upper;
            part->items[part->count++] = k;
            if (k >= i) continue;
            for (int q = pivots->upper_starts[k]; q < pivots->upper_starts[k + 1]; q++)
                marked[upper.items[q]] = true;
        }
        pivots->lower_starts[i + 1] = lower.count, pivots->upper_starts[i + 1] = upper.count;
    }
    pivots->lower_columns = lower.items, pivots->upper_columns = upper.items;
    return i == size;
}

Pivots *pivots_new(const Matrix *matrix, int block, const int32_t *rows, const int32_t *columns) {
    Pivots *pivots = allocate(1, sizeof *pivots);
    if (!pivots) return NULL;
    int size = matrix->unknowns * (matrix->points / block);
    *pivots = (Pivots){
        .references = 1,
        .block = block,
        .size = size,
        .rows = allocate(size, sizeof(int32_t)),
        .row_positions = allocate(size, sizeof(int32_t)),
        .column_positions = allocate(size, sizeof(int32_t)),
        .lower_starts = allocate(size + 1, sizeof(int32_t)),
        .upper_starts = allocate(size + 1, sizeof(int32_t)),
    };
    uint8_t *marked = allocate(size, sizeof *marked);
    bool done = marked && pivots->rows && pivots->row_positions && pivots->column_positions &&
                pivots->lower_starts && pivots->upper_starts;
    for (int i = 0; done && i < size; i++) {
        pivots->rows[i] = rows[i];
        pivots->row_positions[rows[i]] = pivots->column_positions[columns[i]] = i;
    }
    done = done && find_fill(matrix, pivots, marked);
    release(marked);
    if (done) return pivots;
    pivots_drop(pivots);
    return NULL;
}

/* The count is atomic, because Python's collector may free factors in any thread. */
Pivots *pivots_share(Pivots *pivots) {
    __atomic_add_fetch(&pivots->references, 1, __ATOMIC_RELAXED);
    return pivots;
}

void pivots_drop(Pivots *pivots) {
    if (!pivots || __atomic_sub_fetch(&pivots->references, 1, __ATOMIC_ACQ_REL)) return;
    release(pivots->rows), release(pivots->row_positions), release(pivots->column_positions);
    release(pivots->lower_starts), release(pivots->upper_starts);
    free(pivots->lower_columns), free(pivots->upper_columns);
    release(pivots);
}
