/* Jacobians by the sparse forward mode (Griewank and Walther 2008, "Evaluating Derivatives").
 *
 * Each node gets a gradient: a list of (input, node of the derivative), sorted by input. The chain
 * rule merges the operands' lists, and writes its products and sums onto the same tape.
 */
#include "tape.h"

typedef struct {
    int32_t input, node;
} Term;

/* The gradients of all nodes, one after the other. Node i has terms[starts[i] .. starts[i + 1]). */
typedef struct {
    size_t *starts;
    Term *terms;
    size_t count, capacity;
} Gradients;

/* The derivatives of a node by its two operands. */
typedef struct {
    int by_a, by_b;
} Partials;

static int inverse(Tape *tape, int a) { return tape_binary(tape, DIV, tape->one, a); }

static int square(Tape *tape, int a) { return tape_binary(tape, MUL, a, a); }

/* 1 + a^2 or 1 - a^2 */
static int one_and_square(Tape *tape, Op op, int a) {
    return tape_binary(tape, op, tape->one, square(tape, a));
}

static int inverse_root(Tape *tape, int a) { return inverse(tape, tape_unary(tape, SQRT, a)); }

/* `self` is the node op(a). */
static int unary_partial(Tape *tape, Op op, int a, int self) {
    switch (op) {
    case ABS: return tape_unary(tape, SIGN, a);
    case SQRT: return tape_binary(tape, DIV, tape_constant(tape, 0.5), self);
    case EXP: return self;
    case LOG: return inverse(tape, a);
    case SIN: return tape_unary(tape, COS, a);
    case COS: return tape_unary(tape, NEG, tape_unary(tape, SIN, a));
    case TAN: return one_and_square(tape, ADD, self);
    case ASIN: return inverse_root(tape, one_and_square(tape, SUB, a));
    case ACOS: return tape_unary(tape, NEG, inverse_root(tape, one_and_square(tape, SUB, a)));
    case ATAN: return inverse(tape, one_and_square(tape, ADD, a));
    case SINH: return tape_unary(tape, COSH, a);
    case COSH: return tape_unary(tape, SINH, a);
    case TANH: return one_and_square(tape, SUB, self);
    case ASINH: return inverse_root(tape, one_and_square(tape, ADD, a));
    case ACOSH: return inverse_root(tape, tape_binary(tape, SUB, square(tape, a), tape->one));
    case ATANH: return inverse(tape, one_and_square(tape, SUB, a));
    default: return tape->zero; /* steps, and the operations that chain_rule treats itself */
    }
}

/* a * b + c. If a factor is 0 in a branch not taken, so is the product, even with an infinite
 * other factor, as in the slope of sqrt(if(condition, x)). */
static int add_product(Tape *tape, int a, int b, int c) {
    Node first = tape->nodes[a], second = tape->nodes[b];
    if (first.op != IF && second.op != IF) return tape_mul_add(tape, a, b, c);
    int product = second.op == IF ? add_product(tape, a, second.b, tape->zero)
                                  : add_product(tape, first.b, b, tape->zero);
    int condition = second.op == IF ? second.a : first.a;
    return tape_binary(tape, ADD, tape_binary(tape, IF, condition, product), c);
}

static Partials partials(Tape *tape, int self) {
    Node node = tape->nodes[self];
    int a = node.a, b = node.b;
    switch (node.op) {
    case MUL: return (Partials){b, a};
    case DIV: {
        int by_a = inverse(tape, b);
        return (Partials){by_a, tape_unary(tape, NEG, tape_binary(tape, MUL, self, by_a))};
    }
    case POW: {
        int lower = tape_binary(tape, POW, a, tape_binary(tape, SUB, b, tape->one));
        int by_b = tape_binary(tape, MUL, self, tape_unary(tape, LOG, a));
        /* 0^b is 0 for any positive b, although its logarithm is infinite. */
        int by_a = add_product(tape, b, lower, tape->zero);
        return (Partials){by_a, tape_binary(tape, IF, self, by_b)};
    }
    case MAX:
    case MIN: { /* at a tie, each operand counts half */
        int is_a = tape_binary(tape, EQ, a, self), is_b = tape_binary(tape, EQ, b, self);
        int both = tape_binary(tape, ADD, is_a, is_b);
        return (Partials){tape_binary(tape, DIV, is_a, both), tape_binary(tape, DIV, is_b, both)};
    }
    default: return (Partials){unary_partial(tape, node.op, a, self), tape->zero};
    }
}

/* The node's derivative by one input, from its operands' derivatives `da` and `db`. */
static int chain_rule(Tape *tape, Node node, Partials by, int da, int db) {
    switch (node.op) {
    case ADD:
    case SUB: return tape_binary(tape, node.op, da, db);
    case NEG: return tape_unary(tape, NEG, da);
    case IF: return tape_binary(tape, IF, node.a, db); /* no NaN leaks from the branch not taken */
    default: return add_product(tape, by.by_b, db, add_product(tape, by.by_a, da, tape->zero));
    }
}

static bool grow(Gradients *all, size_t more) {
    if (all->count + more <= all->capacity) return true;
    size_t capacity = 2 * (all->count + more);
    Term *terms = realloc(all->terms, capacity * sizeof *terms);
    if (!terms) return false;
    all->terms = terms, all->capacity = capacity;
    return true;
}

/* Append the gradient of an operation. With `pattern_only` its derivatives all count as 0. */
static bool merge(Tape *tape, Gradients *all, int self, bool pattern_only) {
    Node node = tape->nodes[self];
    size_t p = all->starts[node.a], p_end = all->starts[node.a + 1];
    size_t q = all->starts[node.b], q_end = node.op >= NEG ? q : all->starts[node.b + 1];
    if (p == p_end && q == q_end) return true;
    if (!grow(all, (p_end - p) + (q_end - q))) return false;
    Partials by = pattern_only ? (Partials){0, 0} : partials(tape, self);
    while (p < p_end || q < q_end) {
        int32_t in_a = p < p_end ? all->terms[p].input : INT32_MAX;
        int32_t in_b = q < q_end ? all->terms[q].input : INT32_MAX;
        int da = in_a <= in_b ? all->terms[p++].node : tape->zero;
        int db = in_b <= in_a ? all->terms[q++].node : tape->zero;
        int derivative = pattern_only ? tape->zero : chain_rule(tape, node, by, da, db);
        all->terms[all->count++] = (Term){in_a < in_b ? in_a : in_b, derivative};
    }
    return true;
}

static bool propagate(Tape *tape, Gradients *all, const uint8_t *wanted, bool pattern_only) {
    if (!grow(all, tape->primal)) return false;
    for (int i = 0; i < tape->primal; i++) {
        if (i < tape->inputs && wanted[i]) all->terms[all->count++] = (Term){i, tape->one};
        if (tape->nodes[i].op > CONSTANT && !merge(tape, all, i, pattern_only)) return false;
        all->starts[i + 1] = all->count;
    }
    return !tape->out_of_memory;
}

static bool list_entries(Tape *tape, const Gradients *all, int rows, const int32_t *outputs) {
    size_t count = 0;
    for (int row = 0; row < rows; row++)
        count += all->starts[outputs[row] + 1] - all->starts[outputs[row]];
    release(tape->entries);
    tape->entry_count = 0;
    tape->entries = count < INT32_MAX ? allocate(count, sizeof(Entry)) : NULL;
    if (!tape->entries) return false;
    for (int row = 0; row < rows; row++)
        for (size_t p = all->starts[outputs[row]]; p < all->starts[outputs[row] + 1]; p++) {
            Term term = all->terms[p];
            tape->entries[tape->entry_count++] =
                (Entry){row, term.input, term.node, tape->depends[term.node]};
        }
    return true;
}

/* Differentiate outputs [rows] by the inputs that are wanted [inputs].
 * Returns the number of entries, which rc_tape_entries then copies, or -1 if memory runs out. */
EXPORT int rc_tape_differentiate(Tape *tape, int rows, const int32_t *outputs,
                                 const uint8_t *wanted, int pattern_only) {
    Gradients all = {.starts = allocate(tape->primal + 1, sizeof(size_t))};
    bool done = all.starts && propagate(tape, &all, wanted, pattern_only) &&
                list_entries(tape, &all, rows, outputs);
    release(all.starts);
    free(all.terms);
    return done ? tape->entry_count : -1;
}

/* They are sorted by row, and then by input. */
EXPORT void rc_tape_entries(const Tape *tape, Entry *entries) {
    memcpy(entries, tape->entries, tape->entry_count * sizeof *entries);
}
