/* A phase's working memory, and the evaluation of its programs at an element's points. */
#include "phase.h"

/* Cut the work arrays from one piece of memory. Without memory, this only counts the bytes. */
static size_t lay_out(Phase *phase, char *memory) {
    const Model *model = &phase->model;
    size_t used = 0, n = model->unknowns, g = phase->groups, points = model->points;
#define TAKE(array, count)                                     \
    (phase->array = memory ? (void *)(memory + used) : NULL, \
     used += (((count) * sizeof *phase->array + 63) / 64) * 64)
    TAKE(values, n * g), TAKE(residual, n * g), TAKE(step, n * g), TAKE(weights, n * g);
    TAKE(trial, n * g), TAKE(trial_residual, n * g), TAKE(trial_step, n * g);
    TAKE(saved, n * g), TAKE(last_solved, n * g), TAKE(reference, n * g), TAKE(terms, n * g);
    TAKE(probe, n * g), TAKE(probe_right, n * g), TAKE(probe_solution, n * g);
    TAKE(matrix.entries, model->row_starts[n] * g);
    TAKE(divisors, 2 * g * model->divisors->outputs);
    TAKE(first_guess, n * g), TAKE(before_tangents, n * g), TAKE(before, n);
    TAKE(roots, 2 * g * model->steep_roots), TAKE(base_scales, model->steep_roots);
    TAKE(tangent_points, g * model->steep_roots), TAKE(previous_bases, g * model->steep_roots);
    TAKE(branch_entries, g * model->branch_entries->outputs);
    TAKE(factor_work, n * points * g), TAKE(solve_work, n * points);
    TAKE(scale, n), TAKE(trace_scale, n), TAKE(probe_scale, n);
    TAKE(family_peaks, model->families), TAKE(kind_peaks, model->kinds);
    TAKE(new_rows, n * points), TAKE(new_columns, n * points);
#undef TAKE
    return used;
}

EXPORT void rc_phase_free(Phase *phase) {
    if (!phase) return;
    for (int k = 0; k < CACHED_ORDERS; k++) pivots_drop(phase->blocks[k]);
    pivots_drop(phase->scalars);
    factors_clear(&phase->factors);
    release(phase->memory);
    release(phase);
}

/* NULL if memory runs out. */
EXPORT Phase *rc_phase_new(const Model *model) {
    Phase *phase = allocate(1, sizeof *phase);
    if (!phase) return NULL;
    const int points = model->points, groups = groups_for(points);
    phase->model = *model;
    phase->groups = groups, phase->length = model->unknowns * groups;
    phase->matrix = (Matrix){.points = points, .groups = groups, .states = model->states,
                             .unknowns = model->unknowns, .row_starts = model->row_starts,
                             .inputs = model->inputs};
    for (int k = 0; k < points; k++)
        for (int lane = 0; lane < LANES * groups; lane++) {
            int j = point_of(lane, points), h = lane / LANES;
            phase->matrix.differentiation[k][h][lane % LANES] =
                model->differentiation[j * points + k];
            phase->matrix.identity[k][h][lane % LANES] = j == k;
        }
    phase->memory = allocate(lay_out(phase, NULL), 1);
    if (!phase->memory) {
        rc_phase_free(phase);
        return NULL;
    }
    lay_out(phase, phase->memory);
    return phase;
}

Element element_at(const Phase *phase, const Elements *elements, int k) {
    const Model *model = &phase->model;
    return (Element){
        .start = elements->starts + (size_t)k * model->states,
        .settings = elements->settings + (size_t)k * model->settings,
        .given = elements->given + (size_t)k * model->points * model->given,
        .rate = elements->rates[k],
    };
}

/* Whether two elements are linear, and have one Newton matrix. */
bool have_same_matrix(const Phase *phase, const Element *a, const Element *b) {
    const Model *model = &phase->model;
    size_t given = model->is_time_varying ? (size_t)model->points * model->given : 0;
    return model->is_linear && a->rate == b->rate &&
           !memcmp(a->settings, b->settings, model->settings * sizeof(double)) &&
           !memcmp(a->given, b->given, given * sizeof(double));
}

/* Column i of a table [points, width], for one group of lanes. */
INLINE Lanes gather(const double *table, int points, size_t width, int group, int i) {
    Lanes result;
    for (int j = 0; j < LANES; j++)
        result[j] = table[point_of(LANES * group + j, points) * width + i];
    return result;
}

void load_values(Phase *phase, const Elements *elements, int k) {
    const int n = phase->model.unknowns, points = phase->model.points, g = phase->groups;
    const double *table = elements->values + (size_t)k * points * n;
    for (int h = 0; h < g; h++)
        for (int i = 0; i < n; i++) phase->values[i * g + h] = gather(table, points, n, h, i);
}

void store_values(const Phase *phase, Elements *elements, int k) {
    const int n = phase->model.unknowns, points = phase->model.points, g = phase->groups;
    double *table = elements->values + (size_t)k * points * n;
    for (int j = 0; j < points; j++)
        for (int i = 0; i < n; i++) table[j * n + i] = ((const double *)(phase->values + i * g))[j];
}

INLINE void set_passive_input(Program *program, Lanes *slot, Lanes value) {
    if (!memcmp(slot, &value, sizeof value)) return;
    *slot = value;
    program->is_prepared = false;
}

/* Run a program for one group of the element's points. */
INLINE void run_group(int points, const Phase *phase, Program *program, const Lanes *values,
                      const Element *element, int group) {
    const int g = groups_for(points), states = phase->model.states, n = phase->model.unknowns;
    Lanes *slots = program->slots, weights[MAX_POINTS];
    for (int k = 0; k < points; k++)
        weights[k] = phase->matrix.differentiation[k][group] * element->rate;
    for (int i = 0; i < states; i++) {
        const double *state = (const double *)(values + i * g), start = element->start[i];
        Lanes slope = weights[0] * (state[0] - start);
        for (int k = 1; k < points; k++) slope += weights[k] * (state[k] - start);
        *slots++ = slope;
    }
    for (int i = 0; i < n; i++) *slots++ = values[i * g + group];
    for (int i = 0; i < phase->model.settings; i++)
        set_passive_input(program, slots++, broadcast(element->settings[i]));
    for (int i = 0, given = phase->model.given; i < given; i++)
        set_passive_input(program, slots++, gather(element->given, points, given, group, i));
    for (int r = 0; slots < program->slots + program->inputs; r++)
        set_passive_input(program, slots++, phase->tangent_points[r * g + group]);
    program_run(program, group < g - 1 ? LANES : points - LANES * group);
}

static void run_program(const Phase *phase, Program *program, const Lanes *values,
                        const Element *element, int group) {
    if (phase->model.points == 3) run_group(3, phase, program, values, element, group);
    else run_group(phase->model.points, phase, program, values, element, group);
}

/* values [unknowns, groups] -> outputs [the program's outputs, groups] */
void evaluate(const Phase *phase, Program *program, const Lanes *values, const Element *element,
              Lanes *outputs) {
    const size_t g = phase->groups, count = program->outputs;
    const int32_t *output_slots = program->output_slots;
    const Lanes *slots = program->slots;
    for (size_t h = 0; h < g; h++) {
        run_program(phase, program, values, element, h);
        for (size_t i = 0; i < count; i++) outputs[i * g + h] = slots[output_slots[i]];
    }
}

void evaluate_residual(Phase *phase, const Element *element, const Lanes *values, Lanes *residual) {
    Program *program = phase->on_tangents ? phase->model.tangent_residual : phase->model.residual;
    evaluate(phase, program, values, element, residual);
}

/* Make phase->matrix the Newton matrix at phase->values. */
void evaluate_jacobian(Phase *phase, const Element *element) {
    Program *program = phase->on_tangents ? phase->model.tangent_jacobian : phase->model.jacobian;
    evaluate(phase, program, phase->values, element, phase->matrix.entries);
    phase->matrix.rate = element->rate;
}

/* Evaluate a program along elements first .. end: outputs [end - first, points, its outputs]. */
EXPORT void rc_phase_sample(Phase *phase, Program *program, const Elements *elements, int first,
                            int end, double *outputs) {
    for (int k = first; k < end; k++) {
        Element element = element_at(phase, elements, k);
        load_values(phase, elements, k);
        for (int j = 0; j < phase->model.points; j++) {
            if (j % LANES == 0) run_program(phase, program, phase->values, &element, j / LANES);
            for (int i = 0; i < program->outputs; i++)
                *outputs++ = ((const double *)&program->slots[program->output_slots[i]])[j % LANES];
        }
    }
}
