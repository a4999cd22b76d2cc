/* Runs a block's program, which turns its non-linear terms into columns. types.h says how the passes then read those.
 */

typedef struct {
    const hf_block *block;
    double *x; /* a tile: the block's own columns, then the program's. Only its first LANES lanes are in use. */
} program_runner;

/* One operand's values, `step` doubles apart. */
typedef struct {
    const double *at;
    int64_t step;
} operand_values;

INLINE int has_program(const hf_block *block) { return block->program.n_columns > 0; }

INLINE int count_all_columns(const hf_block *block) {
    return has_program(block) ? block->program.n_columns : block->n_columns;
}

/* Whether a term is the derivative of a non-linear one, and so no part of its index. */
INLINE int is_slope(const hf_block *block, const hf_term *term) {
    return has_program(block) && term->column >= block->program.first_slope;
}

static void program_lay_out(program_runner *r, hf_arena *arena, const hf_block *block) {
    *r = (program_runner){block, hf_take(arena, (size_t)block->program.n_columns * HF_TILE, sizeof(double))};
}

static double program_cost(const hf_block *block, int order) {
    double cost = has_program(block) ? block->n_columns : 0;
    for (int i = 0; i < block->program.end[order]; i++) cost += 8 + 8.0 * block->program.instructions[i].count;
    return cost;
}

INLINE operand_values find_operand(const hf_operand *operand, const double *x, const vd *coefficient, vd *room) {
    if (operand->column >= 0) return (operand_values){x + (int64_t)operand->column * HF_TILE, operand->step * HF_TILE};
    *room = operand->column == -1 ? v_set(operand->constant) : coefficient[-2 - operand->column];
    return (operand_values){(const double *)room, 0};
}

INLINE vd value_at(operand_values values, int64_t j) { return v_load(values.at + j * values.step); }

INLINE vm are_numbers(vd a, vd b) { return m_and(v_equal(a, a), v_equal(b, b)); }

/* 0 times infinity is 0: a factor that does not move has no effect, however steep the function. */
INLINE vd v_firm_product(vd a, vd b) {
    const vd product = a * b;
    return v_keep(m_or(v_equal(product, product), m_not(are_numbers(a, b))), product);
}

INLINE vd truth_of(vm test, vd a, vd b) { return v_select(are_numbers(a, b), v_keep(test, v_set(1)), v_set(NAN)); }

INLINE vd v_log1p(vd x) {
    const vd sum = 1.0 + x, lost = ((sum - 1.0) - x) / sum;
    return v_log(sum) - v_keep(v_equal(lost, lost), lost);
}

/* The integrals of t^n exp(power t) from 0 to `logarithm`, for n = 0, 1 and 2: the Box-Cox transform and its first two
   derivatives in the power. Near 0 their closed forms cancel, so there the last is a series that gives the others. */
INLINE void v_box_cox(vd logarithm, vd power, vd *out) {
    // clang-format off
    static const double series[] = { /* 1 / (k! (k + 3)) */
        1 / (6227020800.0 * 16), 1 / (479001600.0 * 15), 1 / (39916800.0 * 14), 1 / (3628800.0 * 13),
        1 / (362880.0 * 12), 1 / (40320.0 * 11), 1 / (5040.0 * 10), 1 / (720.0 * 9), 1 / (120.0 * 8), 1 / (24.0 * 7),
        1 / (6.0 * 6), 1 / (2.0 * 5), 1 / 4.0, 1 / 3.0};
    // clang-format on
    const vd z = v_firm_product(power, logarithm), raised = v_exp(z), inverse = 1.0 / power;
    const vm is_near = v_less(v_abs(z), v_set(0.5));
    const vd near2 = v_polynomial(z, series, LENGTH(series)), near1 = 0.5 * (raised - z * near2);
    const vd once = v_firm_product(logarithm, raised), far0 = (raised - 1.0) * inverse, far1 = (once - far0) * inverse;
    const vd square = logarithm * logarithm;
    out[0] = v_select(is_near, logarithm * (raised - z * near1), far0);
    out[1] = v_select(is_near, square * near1, far1);
    out[2] = v_select(is_near, square * logarithm * near2, (v_firm_product(logarithm, once) - 2.0 * far1) * inverse);
}

static vd v_by_lane(double (*function)(double), vd x) {
    double lanes[LANES];
    v_store(lanes, x);
    for (int lane = 0; lane < LANES; lane++) lanes[lane] = function(lanes[lane]);
    return v_load(lanes);
}

/* 0 where the slot is unavailable. Elsewhere NaN stands for infinity too, since -infinity would mean unavailable. */
INLINE vd where_offered(const case_vector *cases, int64_t slot, vd value) {
    value += value - value;
    if (slot < 0 || !cases->available) return value;
    return v_keep(m_from_bits(cases->available[slot] >> cases->first_lane), value);
}

#define FOR_EACH_SLOT(result)                                                             \
    for (int64_t j = 0; j < count; j++) {                                                 \
        const vd a = value_at(first, j), b = value_at(second, j), c = value_at(third, j); \
        (void)b, (void)c;                                                                 \
        v_store(out + j * HF_TILE, result);                                               \
    }                                                                                     \
    break

INLINE void follow_instruction(const hf_instruction *instruction, const case_vector *cases, const vd *coefficient,
                               double *x) {
    vd room[3];
    const operand_values first = find_operand(instruction->operands, x, coefficient, room);
    const operand_values second = find_operand(instruction->operands + 1, x, coefficient, room + 1);
    const operand_values third = find_operand(instruction->operands + 2, x, coefficient, room + 2);
    const int64_t count = instruction->count, slot = instruction->slot;
    double *out = x + (int64_t)instruction->column * HF_TILE;
    switch (instruction->opcode) {
    case HF_OP_ADD: FOR_EACH_SLOT(a + b);
    case HF_OP_SUBTRACT: FOR_EACH_SLOT(a - b);
    case HF_OP_MULTIPLY: FOR_EACH_SLOT(a * b);
    case HF_OP_DIVIDE: FOR_EACH_SLOT(a / b);
    case HF_OP_FIRM: FOR_EACH_SLOT(v_firm_product(a, b));
    case HF_OP_EXP: FOR_EACH_SLOT(v_exp(a));
    case HF_OP_LOG: FOR_EACH_SLOT(v_log(a));
    case HF_OP_LOG1P: FOR_EACH_SLOT(v_log1p(a));
    case HF_OP_SQRT: FOR_EACH_SLOT(v_sqrt(a));
    case HF_OP_POWER: FOR_EACH_SLOT(v_exp(v_firm_product(a, b)));
    case HF_OP_LESS: FOR_EACH_SLOT(truth_of(v_less(a, b), a, b));
    case HF_OP_EQUAL: FOR_EACH_SLOT(truth_of(v_equal(a, b), a, b));
    case HF_OP_SELECT: FOR_EACH_SLOT(v_select(v_equal(a, a), v_select(v_equal(a, v_zero()), c, b), a));
    case HF_OP_SIN: FOR_EACH_SLOT(v_by_lane(sin, a));
    case HF_OP_COS: FOR_EACH_SLOT(v_by_lane(cos, a));
    case HF_OP_FLOOR: FOR_EACH_SLOT(v_by_lane(floor, a));
    case HF_OP_RINT: FOR_EACH_SLOT(v_by_lane(rint, a));
    case HF_OP_OFFERED: FOR_EACH_SLOT(where_offered(cases, slot + j, a));
    case HF_OP_DIFFERENCES: {
        const vd reference = where_offered(cases, 0, value_at(first, 0));
        for (int64_t j = 0; j < count; j++)
            v_store(out + j * HF_TILE, where_offered(cases, j + 1, value_at(first, j + 1)) - reference);
        break;
    }
    default:
        for (int64_t j = 0; j < count; j++) {
            vd integrals[3];
            v_box_cox(value_at(first, j), value_at(second, j), integrals);
            for (int n = 0; n < 3; n++) v_store(out + (n * count + j) * HF_TILE, integrals[n]);
        }
    }
}

/* The same cases with the program's columns too, for derivatives up to `order`. They hold until the next call. */
static case_vector run_program(const program_runner *r, const case_vector *cases, const vd *coefficient, int order) {
    const hf_program *program = &r->block->program;
    for (int64_t at = 0, end = (int64_t)r->block->n_columns * HF_TILE; at < end; at += HF_TILE) {
        PREFETCH(cases->x + cases->ahead + at);
        v_store(r->x + at, v_load(cases->x + at));
    }
    for (int i = 0; i < program->end[order]; i++)
        follow_instruction(program->instructions + i, cases, coefficient, r->x);
    return (case_vector){r->x, cases->available, cases->first_lane, 0};
}

/* The sum of the indices' second derivatives in two coefficients, each times the gradient in its index. */
INLINE vd second_term_value(const hf_second_term *term, const case_vector *cases, const vd *coefficient,
                            const vd *gradient) {
    vd room, sum = v_zero();
    const operand_values values = find_operand(&term->value, cases->x, coefficient, &room);
    for (int64_t j = 0; j < term->count; j++)
        sum += gradient[term->index + j] * where_offered(cases, term->slot + j, value_at(values, j));
    return sum;
}
