/* From a tape to a program.
 *
 * Nodes of one depth do not depend on each other, so they can be sorted by their operation. The
 * interpreter then branches once per run of equal operations, and not once per instruction.
 * Passive nodes come first, and are computed only when a passive input has changed.
 *
 * The model's own products and sums are never fused: terms that cancel must give exactly 0.
 */
#include "tape.h"

typedef struct {
    int32_t uses;  /* by instructions yet to be placed; an output has one more, and so stays */
    int32_t depth; /* within the passive nodes, or within the active ones */
    int32_t slot;
} NodePlan;

typedef struct {
    uint64_t rank; /* active, depth and operation, in falling significance */
    int32_t node;
} Ranked;

static int by_rank(const void *left, const void *right) {
    const Ranked *a = left, *b = right;
    if (a->rank != b->rank) return a->rank < b->rank ? -1 : 1;
    return a->node - b->node;
}

static bool is_active(const Tape *tape, int node) { return tape->depends[node] & ACTIVE; }

static void count_uses(const Tape *tape, NodePlan *plan, int count, const int32_t *outputs) {
    for (int k = 0; k < count; k++) plan[outputs[k]].uses++;
    for (int i = tape->count - 1; i >= 0; i--) {
        Node node = tape->nodes[i];
        if (plan[i].uses && node.op > CONSTANT)
            plan[node.a].uses++, plan[node.b].uses++, plan[node.c].uses++;
    }
}

/* List the operations that are used, in the order in which they will run. Returns their number. */
static int sort_operations(const Tape *tape, NodePlan *plan, Ranked *order) {
    int count = 0;
    for (int i = 0; i < tape->count; i++) {
        Node node = tape->nodes[i];
        if (!plan[i].uses || node.op <= CONSTANT) continue;
        const int operands[] = {node.a, node.b, node.c};
        for (int k = 0; k < 3; k++) {
            int depth = plan[operands[k]].depth + 1;
            if (is_active(tape, operands[k]) == is_active(tape, i) && depth > plan[i].depth)
                plan[i].depth = depth;
        }
        uint64_t rank = (uint64_t)is_active(tape, i) << 63 | (uint64_t)plan[i].depth << 8;
        order[count++] = (Ranked){rank | (uint64_t)node.op, i};
    }
    qsort(order, count, sizeof *order, by_rank);
    return count;
}

/* Write the instructions and their runs. An active node's slot is taken over after its last use,
 * which keeps the working values in the cache. Returns the number of slots. */
static int write_instructions(const Tape *tape, NodePlan *plan, const Ranked *order, int count,
                              int32_t *free_slots, Program *program) {
    int slots = 0, free_count = 0;
    for (int i = 0; i < tape->count; i++)
        if (tape->nodes[i].op == INPUT || (tape->nodes[i].op == CONSTANT && plan[i].uses))
            plan[i].slot = slots++;
    for (int k = 0; k < count; k++) {
        int i = order[k].node;
        Node node = tape->nodes[i];
        bool active = is_active(tape, i);
        if (!k || node.op != program->run[program->runs - 1].op ||
            active != is_active(tape, order[k - 1].node))
            program->runs++;
        program->run[program->runs - 1] = (Run){node.op, k + 1};
        if (!active) program->passive_runs = program->runs;

        const int operands[] = {node.a, node.b, node.c};
        for (int j = 0; j < 3; j++)
            if (!--plan[operands[j]].uses && operands[j] >= tape->inputs &&
                is_active(tape, operands[j]))
                free_slots[free_count++] = plan[operands[j]].slot;
        plan[i].slot = active && free_count ? free_slots[--free_count] : slots++;
        program->instructions[k] =
            (Instruction){plan[i].slot, plan[node.a].slot, plan[node.b].slot, plan[node.c].slot};
    }
    return slots;
}

static void fill_constants(const Tape *tape, const NodePlan *plan, Program *program) {
    for (int i = 0; i < tape->count; i++) {
        Node node = tape->nodes[i];
        if (node.op != CONSTANT || plan[i].slot < 0) continue;
        const int32_t bits[] = {node.a, node.b};
        double value;
        memcpy(&value, bits, sizeof value);
        program->slots[plan[i].slot] = broadcast(value);
    }
}

EXPORT void rc_program_free(Program *program) {
    if (!program) return;
    release(program->run), release(program->instructions);
    release(program->output_slots), release(program->slots);
    release(program);
}

/* A program for the nodes outputs [count], or NULL if memory runs out. It outlives the tape. */
EXPORT Program *rc_program_new(const Tape *tape, int count, const int32_t *outputs) {
    Program *program = allocate(1, sizeof *program);
    NodePlan *plan = allocate(tape->count, sizeof *plan);
    Ranked *order = allocate(tape->count, sizeof *order);
    int32_t *free_slots = allocate(tape->count, sizeof *free_slots);
    if (!program || !plan || !order || !free_slots) goto done;

    for (int i = 0; i < tape->count; i++) plan[i].slot = -1;
    count_uses(tape, plan, count, outputs);
    int operations = sort_operations(tape, plan, order);
    program->inputs = tape->inputs, program->outputs = count;
    program->run = allocate(operations, sizeof(Run));
    program->instructions = allocate(operations, sizeof(Instruction));
    program->output_slots = allocate(count, sizeof(int32_t));
    if (!program->run || !program->instructions || !program->output_slots) goto done;

    int slots = write_instructions(tape, plan, order, operations, free_slots, program);
    for (int k = 0; k < count; k++) program->output_slots[k] = plan[outputs[k]].slot;
    program->slots = allocate(slots, sizeof(Lanes));
    if (program->slots) fill_constants(tape, plan, program);

done:
    release(plan), release(order), release(free_slots);
    if (program && program->slots) return program;
    rc_program_free(program);
    return NULL;
}
