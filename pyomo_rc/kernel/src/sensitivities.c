/* Forward sensitivities of a solved phase, exact, by differentiating its collocation equations.
 *
 * With the Newton matrix A at the solution, the changes dw of an element's values solve
 *
 *     A dw = rate (sum_k D[j, k]) M dstart - dF/dsettings dsettings.
 *
 * A sweep does this for one element after the other, for many columns of changes at once. It
 * writes to nothing but its arguments, so sweeps may run in parallel.
 */
#include "phase.h"

EXPORT void rc_factor_set_free(FactorSet *set) {
    if (!set) return;
    for (int k = 0; set->factors && k < set->count; k++) factors_clear(&set->factors[k]);
    release(set->factors), release(set->source);
    release(set);
}

/* NULL if memory runs out. */
EXPORT FactorSet *rc_factor_set_new(int count) {
    FactorSet *set = allocate(1, sizeof *set);
    if (!set) return NULL;
    *set = (FactorSet){count, allocate(count, sizeof(Factors)), allocate(count, sizeof(int32_t))};
    if (set->factors && set->source) return set;
    rc_factor_set_free(set);
    return NULL;
}

/* Factor the elements first .. end at their solution. Nothing will correct these factors, so each
 * is checked. */
EXPORT Status rc_phase_factor(Phase *phase, const Elements *elements, int first, int end,
                              FactorSet *set, Failure *failure) {
    for (int k = first; k < end; k++) {
        Element element = element_at(phase, elements, k);
        Element before = element_at(phase, elements, k ? k - 1 : 0);
        set->source[k] = k && have_same_matrix(phase, &element, &before) ? set->source[k - 1] : k;
        if (set->source[k] != k) continue;
        load_values(phase, elements, k);
        evaluate_jacobian(phase, &element);
        Status status = factor_matrix(phase, &set->factors[k], true);
        if (status != OK) {
            *failure = (Failure){k, phase->failure.equation, 0};
            return status;
        }
    }
    return OK;
}

/* What a sweep reads and writes. Mirrored in library.py.
 *
 * The derivatives are listed in three parts: the residual's by the slopes, the residual's by the
 * settings, and the signals' by anything. An input is a slope, states + an unknown, or
 * states + unknowns + the place of a setting among those that move.
 */
typedef struct {
    int32_t by_slopes, by_settings, entries; /* where each part ends */
    int32_t signals, moved, columns;         /* columns is 1, 2 or a multiple of PANEL */
    const int32_t *rows, *inputs;            /* [entries] */
    const double *derivatives;               /* [elements, points, entries] */
    const double *rates;                     /* [elements] */
    const double *settings;                  /* [elements, moved, columns] their changes */
    const double *defects;  /* [elements, unknowns, columns] added at each element's end, or NULL */
    double *ends;           /* [unknowns, columns] in: the states' changes; out: all, at the end */
    double *signal_changes; /* [elements, points, signals, columns] */
    double *value_changes;  /* [elements, points, unknowns, columns], or NULL */
} Sweep;

/* The functions below treat `width` columns, from `column` on, in element k: 1 or PANEL. */
typedef struct {
    const Model *model;
    const Sweep *sweep;
    const Factors *factors;
    size_t k, column;
    double *work; /* the right-hand side and then the solution, in the order of the pivots */
} Task;

/* to += factor from */
INLINE void add_scaled(int width, double *to, double factor, const double *from) {
    if (width == PANEL) *(Panel *)to += factor * *(const Panel *)from;
    else *to += factor * *from;
}

/* Where the work array holds equation or unknown i at point j. */
INLINE double *locate(int width, int points, const Task *task, const int32_t *positions, int i,
                      int j) {
    const int block = task->factors->pivots->block;
    if (block != points)
        return task->work + positions[i * points + j] * (width == 1 ? LANES : width);
    int stride = width == 1 ? LANES * groups_for(points) : points;
    return task->work + (positions[i] * stride + j) * width;
}

INLINE const double *setting_change(const Task *task, int input) {
    const Sweep *sweep = task->sweep;
    int place = input - task->model->states - task->model->unknowns;
    return sweep->settings + (task->k * sweep->moved + place) * sweep->columns + task->column;
}

INLINE double *start_change(const Task *task, int state) {
    return task->sweep->ends + (size_t)state * task->sweep->columns + task->column;
}

INLINE bool settings_move(int width, const Task *task) {
    const int first = task->model->states + task->model->unknowns;
    for (int place = 0; place < task->sweep->moved; place++)
        for (int c = 0; c < width; c++)
            if (setting_change(task, first + place)[c] != 0) return true;
    return false;
}

INLINE void form_right_side(int width, int points, const Task *task) {
    const Sweep *sweep = task->sweep;
    const Pivots *pivots = task->factors->pivots;
    const double *derivatives = sweep->derivatives + task->k * points * sweep->entries;
    size_t length = width == 1 ? LANES * groups_for(pivots->block) : width * pivots->block;
    double start_weights[MAX_POINTS] = {0};
    memset(task->work, 0, pivots->size * length * sizeof(double));
    for (int j = 0; j < points; j++)
        for (int k = 0; k < points; k++)
            start_weights[j] +=
                sweep->rates[task->k] * task->model->differentiation[j * points + k];

    for (int e = 0, end = settings_move(width, task) ? sweep->by_settings : sweep->by_slopes;
         e < end; e++) {
        bool by_slope = e < sweep->by_slopes;
        const double *change =
            by_slope ? start_change(task, sweep->inputs[e])
                     : setting_change(task, sweep->inputs[e]);
        for (int j = 0; j < points; j++)
            add_scaled(width, locate(width, points, task, pivots->row_positions, sweep->rows[e], j),
                       derivatives[j * sweep->entries + e] * (by_slope ? start_weights[j] : -1),
                       change);
    }
}

INLINE const double *value_change(int width, int points, const Task *task, int unknown, int j) {
    return locate(width, points, task, task->factors->pivots->column_positions, unknown, j);
}

INLINE void write_signals(int width, int points, const Task *task) {
    const Sweep *sweep = task->sweep;
    const int states = task->model->states, unknowns = task->model->unknowns;
    for (int j = 0; j < points; j++) {
        size_t point = task->k * points + j, columns = sweep->columns;
        double *signals = sweep->signal_changes + point * sweep->signals * columns + task->column;
        for (int i = 0; i < sweep->signals; i++)
            memset(signals + i * columns, 0, width * sizeof(double));
        for (int e = sweep->by_settings; e < sweep->entries; e++) {
            double *signal = signals + sweep->rows[e] * columns;
            double derivative = sweep->derivatives[point * sweep->entries + e];
            int input = sweep->inputs[e];
            if (input >= states + unknowns)
                add_scaled(width, signal, derivative, setting_change(task, input));
            else if (input >= states)
                add_scaled(width, signal, derivative,
                           value_change(width, points, task, input - states, j));
            for (int k = 0; input < states && k < points; k++) {
                double weight = derivative * sweep->rates[task->k] *
                                task->model->differentiation[j * points + k];
                add_scaled(width, signal, weight, value_change(width, points, task, input, k));
                add_scaled(width, signal, -weight, start_change(task, input));
            }
        }
    }
}

/* Only the states are passed on, unless this is the last element. */
INLINE void write_values(int width, int points, const Task *task, bool is_last) {
    const Sweep *sweep = task->sweep;
    const size_t unknowns = task->model->unknowns, columns = sweep->columns;
    for (int j = 0; sweep->value_changes && j < points; j++)
        for (size_t i = 0; i < unknowns; i++)
            memcpy(sweep->value_changes + ((task->k * points + j) * unknowns + i) * columns
                       + task->column,
                   value_change(width, points, task, i, j), width * sizeof(double));
    for (size_t i = 0, count = is_last ? unknowns : (size_t)task->model->states; i < count; i++) {
        double *end = start_change(task, i);
        memcpy(end, value_change(width, points, task, i, points - 1), width * sizeof(double));
        if (sweep->defects)
            add_scaled(width, end, 1,
                       sweep->defects + (task->k * unknowns + i) * columns + task->column);
    }
}

INLINE void sweep_element(int width, int points, const Task *task, bool is_last) {
    form_right_side(width, points, task);
    if (width == 1) substitute_column(task->factors, (Lanes *)task->work);
    else substitute_panel(task->factors, (Panel *)task->work);
    write_signals(width, points, task);
    write_values(width, points, task, is_last);
}

/* Sweep through the elements first .. end. All columns pass one element before the next, whose
 * factors then stay in the cache. */
EXPORT Status rc_phase_sweep(const Phase *phase, const FactorSet *set, const Sweep *sweep,
                             int first, int end) {
    const int points = phase->model.points, width = sweep->columns < PANEL ? 1 : PANEL;
    double *work = allocate((size_t)phase->model.unknowns * points, sizeof(Panel));
    if (!work) return OUT_OF_MEMORY;
    for (int k = first; k < end; k++)
        for (int column = 0; column < sweep->columns; column += width) {
            /* No store to the arrays can change copies on the stack, so they stay in registers. */
            const Model model = phase->model;
            const Sweep sweep_copy = *sweep;
            const Task task = {&model, &sweep_copy, &set->factors[set->source[k]], k, column, work};
            bool is_last = k == end - 1;
            if (width == 1 && points == 3) sweep_element(1, 3, &task, is_last);
            else if (width == 1) sweep_element(1, points, &task, is_last);
            else if (points == 3) sweep_element(PANEL, 3, &task, is_last);
            else sweep_element(PANEL, points, &task, is_last);
        }
    release(work);
    return OK;
}
