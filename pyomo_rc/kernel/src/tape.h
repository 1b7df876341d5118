/* A tape lists the operations of some expressions, each after its operands and each only once.
 * A program is the part of a tape that some results need, arranged to be interpreted quickly.
 */
#ifndef RC_TAPE_H
#define RC_TAPE_H

#include "common.h"

/* Mirrored by Op in graph.py. */
typedef enum {
    INPUT, CONSTANT,
    /* Of two operands. IF is b where a is not 0, and else 0 whatever b is. */
    ADD, SUB, MUL, DIV, POW, MAX, MIN, EQ, LT, LE, IF,
    /* Of one operand. */
    NEG, ABS, SIGN, FLOOR, CEIL, SQRT, EXP, LOG, SIN, COS, TAN, ASIN, ACOS, ATAN,
    SINH, COSH, TANH, ASINH, ACOSH, ATANH,
    /* a * b + c, which only derivatives use. */
    MUL_ADD,
} Op;

/* Operands are places on the tape, and unused ones repeat a. A CONSTANT has its bits in a and b. */
typedef struct {
    int32_t op, a, b, c;
} Node;

/* Each input has a bit that says how often it changes, and a node has those of all its inputs.
 * A node with the bit ACTIVE changes in every call. The others are passive. */
enum { ACTIVE = 1 };

/* One structural nonzero of a Jacobian: `node` holds its value. */
typedef struct {
    int32_t row, input, node, depends;
} Entry;

typedef struct {
    int inputs;       /* they are the first nodes */
    int primal;       /* the number of nodes before those of derivatives */
    int count, capacity;
    int zero, one;    /* the places of these constants */
    Node *nodes;      /* [capacity] */
    uint8_t *depends; /* [capacity] */
    int32_t *table;   /* [2 capacity] a hash table of places + 1, with linear probing */
    Entry *entries;   /* [entry_count] the result of the last differentiation */
    int entry_count;
    bool out_of_memory;
} Tape;

/* These give the place of the node, and add it if it is new. */
int tape_constant(Tape *tape, double value);
int tape_unary(Tape *tape, Op op, int a);
int tape_binary(Tape *tape, Op op, int a, int b);
int tape_mul_add(Tape *tape, int a, int b, int c);

/* slots[result] = op(slots[a], slots[b], slots[c]) */
typedef struct {
    int32_t result, a, b, c;
} Instruction;

/* Consecutive instructions with one operation, up to but excluding the instruction `end`. */
typedef struct {
    int32_t op, end;
} Run;

typedef struct {
    int inputs, outputs;
    int runs, passive_runs;    /* the passive ones come first */
    bool is_prepared;          /* whether their results fit the passive inputs in the slots */
    Run *run;                  /* [runs] */
    Instruction *instructions;
    int32_t *output_slots;     /* [outputs] */
    Lanes *slots;              /* the inputs, the constants, and then the working values */
} Program;

/* Compute the outputs' slots from the inputs' slots. Lanes from `used` on repeat the one before. */
void program_run(Program *program, int used);

#endif
