/* Building a tape. Equal operations on equal operands share one node (hash consing), so a common
 * subexpression is computed once. */
#include "tape.h"

static uint32_t hash(Node node) {
    const uint64_t odd = 0x9E3779B97F4A7C15u; /* 2^64 over the golden ratio (Knuth) */
    const int32_t parts[] = {node.op, node.a, node.b, node.c};
    uint64_t mixed = 0;
    for (int k = 0; k < 4; k++) mixed = ((mixed ^ (mixed >> 29)) + (uint32_t)parts[k]) * odd;
    return (uint32_t)(mixed >> 32);
}

/* The cell of the table that holds this node, or the empty one where it belongs. */
static int32_t *find(const Tape *tape, Node node) {
    uint32_t mask = 2 * (uint32_t)tape->capacity - 1, cell = hash(node) & mask;
    while (tape->table[cell] && memcmp(&tape->nodes[tape->table[cell] - 1], &node, sizeof node))
        cell = (cell + 1) & mask;
    return &tape->table[cell];
}

/* `capacity` must be a power of 2. */
static bool reserve(Tape *tape, int capacity) {
    Node *nodes = allocate(capacity, sizeof *nodes);
    uint8_t *depends = allocate(capacity, sizeof *depends);
    int32_t *table = allocate(2 * (size_t)capacity, sizeof *table);
    if (!nodes || !depends || !table) {
        release(nodes), release(depends), release(table);
        return false;
    }
    if (tape->count) {
        memcpy(nodes, tape->nodes, tape->count * sizeof *nodes);
        memcpy(depends, tape->depends, tape->count * sizeof *depends);
    }
    release(tape->nodes), release(tape->depends), release(tape->table);
    tape->nodes = nodes, tape->depends = depends, tape->table = table, tape->capacity = capacity;
    for (int i = 0; i < tape->count; i++) *find(tape, nodes[i]) = i + 1;
    return true;
}

static int intern(Tape *tape, Node node, uint8_t depends) {
    if (tape->count == tape->capacity &&
        (tape->capacity > INT32_MAX / 4 || !reserve(tape, 2 * tape->capacity))) {
        tape->out_of_memory = true; /* the caller of the kernel learns of it, once, at the end */
        return tape->zero;
    }
    int32_t *cell = find(tape, node);
    if (!*cell) {
        tape->nodes[tape->count] = node;
        tape->depends[tape->count] = depends;
        *cell = ++tape->count;
    }
    return *cell - 1;
}

static int operation(Tape *tape, Op op, int a, int b, int c) {
    return intern(tape, (Node){op, a, b, c},
                  tape->depends[a] | tape->depends[b] | tape->depends[c]);
}

int tape_constant(Tape *tape, double value) {
    int32_t bits[2];
    memcpy(bits, &value, sizeof value);
    return intern(tape, (Node){CONSTANT, bits[0], bits[1], 0}, 0);
}

int tape_unary(Tape *tape, Op op, int a) {
    if (op == NEG && a == tape->zero) return a;
    if (op == NEG && tape->nodes[a].op == NEG) return tape->nodes[a].a;
    return operation(tape, op, a, a, a);
}

int tape_binary(Tape *tape, Op op, int a, int b) {
    if (op == MUL && (a == tape->zero || b == tape->zero)) return tape->zero;
    if ((op == MUL && a == tape->one) || (op == ADD && a == tape->zero)) return b;
    if ((op == MUL || op == DIV) && b == tape->one) return a;
    if ((op == ADD || op == SUB) && b == tape->zero) return a;
    if (op == SUB && a == tape->zero) return tape_unary(tape, NEG, b);
    if (op == IF && b == tape->zero) return b;
    if ((op == ADD || op == MUL) && a > b) return operation(tape, op, b, a, b);
    return operation(tape, op, a, b, a);
}

int tape_mul_add(Tape *tape, int a, int b, int c) {
    if (a == tape->one || b == tape->one || a == tape->zero || b == tape->zero || c == tape->zero)
        return tape_binary(tape, ADD, tape_binary(tape, MUL, a, b), c);
    return operation(tape, MUL_ADD, a, b, c);
}

EXPORT void rc_tape_free(Tape *tape) {
    if (!tape) return;
    release(tape->nodes), release(tape->depends), release(tape->table), release(tape->entries);
    release(tape);
}

/* A node of graph.py. That of a CONSTANT has the place of its number in a. */
typedef struct {
    int32_t op, a, b;
} GraphNode;

/* A tape for some outputs of a graph, or NULL if memory runs out.
 *
 * graph [count], symbols and depends [inputs]: the graph's nodes that become the tape's inputs.
 * outputs [output_count]: nodes of the graph, which are replaced by their places on the tape.
 * unbound: gets the number of other symbols that the outputs use. These count as NaN.
 */
EXPORT Tape *rc_tape_new(int count, const GraphNode *graph, const double *numbers, int inputs,
                         const int32_t *symbols, const uint8_t *depends, int output_count,
                         int32_t *outputs, int32_t *unbound) {
    enum { UNUSED = -2, NEEDED = -1 };
    Tape *tape = allocate(1, sizeof *tape);
    int32_t *places = allocate(count, sizeof *places);
    if (!tape || !places) goto failed;

    int needed = inputs + 2, capacity = 16;
    for (int i = 0; i < count; i++) places[i] = UNUSED;
    for (int k = 0; k < output_count; k++) places[outputs[k]] = NEEDED;
    for (int i = count - 1; i >= 0; i--) {
        if (places[i] == UNUSED) continue;
        needed++;
        if (graph[i].op > CONSTANT) places[graph[i].a] = places[graph[i].b] = NEEDED;
    }
    while (capacity < needed) capacity *= 2;
    if (!reserve(tape, capacity)) goto failed;

    tape->inputs = inputs;
    for (int k = 0; k < inputs; k++)
        places[symbols[k]] = intern(tape, (Node){INPUT, k, k, k}, depends[k]);
    tape->zero = tape_constant(tape, 0), tape->one = tape_constant(tape, 1);
    *unbound = 0;
    for (int i = 0; i < count; i++) {
        if (places[i] != NEEDED) continue;
        GraphNode node = graph[i];
        *unbound += node.op == INPUT;
        if (node.op <= CONSTANT)
            places[i] = tape_constant(tape, node.op == CONSTANT ? numbers[node.a] : NAN);
        else if (node.op >= NEG)
            places[i] = tape_unary(tape, node.op, places[node.a]);
        else
            places[i] = tape_binary(tape, node.op, places[node.a], places[node.b]);
    }
    if (tape->out_of_memory) goto failed;
    tape->primal = tape->count;
    for (int k = 0; k < output_count; k++) outputs[k] = places[outputs[k]];
    release(places);
    return tape;

failed:
    release(places);
    rc_tape_free(tape);
    return NULL;
}
