/* The interpreter, which runs a program on four points at once, one in each SIMD lane. */
#include "tape.h"

static double sign(double x) { return x > 0 ? 1 : x < 0 ? -1 : x; }

/* As C's fmax and fmin, which are calls: a NaN gives way to the other operand. */
INLINE double maximum(double a, double b) { return a >= b || b != b ? a : b; }
INLINE double minimum(double a, double b) { return a <= b || b != b ? a : b; }

/* One case of the switch below: a loop over the run, with the operands a, b and c as Lanes. */
#define ALL_LANES(op, formula)                                              \
    case op:                                                                \
        for (; next < end; next++) {                                        \
            Lanes a = slots[next->a], b = slots[next->b], c = slots[next->c]; \
            (void)b, (void)c;                                               \
            slots[next->result] = formula;                                  \
        }                                                                   \
        break

/* The same for a formula in the doubles x and y, which the compiler turns into SIMD code. */
#define EACH_LANE(op, formula)                          \
    case op:                                            \
        for (; next < end; next++) {                    \
            Lanes a = slots[next->a], b = slots[next->b], result; \
            for (int j = 0; j < LANES; j++) {           \
                double x = a[j], y = b[j];              \
                (void)y;                                \
                result[j] = formula;                    \
            }                                           \
            slots[next->result] = result;               \
        }                                               \
        break

/* The same for a call of the math library, which is dear enough to skip the spare lanes. */
#define USED_LANES(op, formula)                                               \
    case op:                                                                  \
        for (; next < end; next++) {                                          \
            const double *a = (double *)&slots[next->a], *b = (double *)&slots[next->b]; \
            double *result = (double *)&slots[next->result];                  \
            for (int j = 0; j < used; j++) {                                  \
                double x = a[j], y = b[j];                                    \
                (void)y;                                                      \
                result[j] = formula;                                          \
            }                                                                 \
            for (int j = used; j < LANES; j++) result[j] = result[used - 1];  \
        }                                                                     \
        break

void program_run(Program *program, int used) {
    Lanes *slots = program->slots;
    int first = program->is_prepared ? program->passive_runs : 0;
    const Instruction *next = program->instructions + (first ? program->run[first - 1].end : 0);
    for (int r = first; r < program->runs; r++) {
        const Instruction *end = program->instructions + program->run[r].end;
        switch (program->run[r].op) {
            ALL_LANES(ADD, a + b);
            ALL_LANES(SUB, a - b);
            ALL_LANES(MUL, a * b);
            ALL_LANES(DIV, a / b);
            ALL_LANES(NEG, -a);
            ALL_LANES(MUL_ADD, a * b + c);
            EACH_LANE(MAX, maximum(x, y));
            EACH_LANE(MIN, minimum(x, y));
            EACH_LANE(EQ, x == y);
            EACH_LANE(LT, x < y);
            EACH_LANE(LE, x <= y);
            EACH_LANE(IF, x != 0 ? y : 0);
            EACH_LANE(ABS, fabs(x));
            EACH_LANE(SIGN, sign(x));
            EACH_LANE(SQRT, sqrt(x));
            USED_LANES(FLOOR, floor(x));
            USED_LANES(CEIL, ceil(x));
            USED_LANES(POW, pow(x, y));
            USED_LANES(EXP, exp(x));
            USED_LANES(LOG, log(x));
            USED_LANES(SIN, sin(x));
            USED_LANES(COS, cos(x));
            USED_LANES(TAN, tan(x));
            USED_LANES(ASIN, asin(x));
            USED_LANES(ACOS, acos(x));
            USED_LANES(ATAN, atan(x));
            USED_LANES(SINH, sinh(x));
            USED_LANES(COSH, cosh(x));
            USED_LANES(TANH, tanh(x));
            USED_LANES(ASINH, asinh(x));
            USED_LANES(ACOSH, acosh(x));
            USED_LANES(ATANH, atanh(x));
        }
    }
    program->is_prepared = true;
}

/* Evaluate at any number of points: inputs [points, inputs] -> outputs [points, outputs]. */
EXPORT void rc_program_evaluate(Program *program, int points, const double *inputs,
                                double *outputs) {
    size_t width = program->inputs, height = program->outputs;
    for (int first = 0; first < points; first += LANES) {
        int used = points - first < LANES ? points - first : LANES;
        for (int j = 0; j < LANES; j++) {
            const double *point = inputs + (first + point_of(j, used)) * width;
            for (size_t i = 0; i < width; i++) program->slots[i][j] = point[i];
        }
        program->is_prepared = false;
        program_run(program, used);
        for (int j = 0; j < used; j++)
            for (size_t i = 0; i < height; i++)
                outputs[(first + j) * height + i] = program->slots[program->output_slots[i]][j];
    }
}
