/* A logit over many alternatives with few coefficients. The chain would sweep the alternatives several times for each
   coefficient; here one sweep finds the utilities, and one more the moments of the variables, a few alternatives at a
   time. Variables are measured from the choice's, so the gradient is minus their mean. */

enum { WIDE_LEAST_ALTERNATIVES = 24, WIDE_MOST_COEFFICIENTS = 48, WIDE_STRETCH = 8 };

/* A coefficient's variable: a run of columns for every alternative but the first, or else a constant for each. */
typedef struct {
    int64_t at;
    double *constants;
} wide_variable;

typedef struct {
    int n_variables; /* with the offsets, if there are any */
    wide_variable *variables;
    vd *utility;        /* by alternative, up to whole stretches */
    vd *own, *mean;     /* by coefficient */
    vd *centred;        /* coefficients x WIDE_STRETCH */
    vd *second_moments; /* a triangle */
} wide_logit;

INLINE int are_constants(const hf_term *term, int count) {
    while (count > 0 && term[count - 1].column < 0) count--;
    return count == 0;
}

static int wide_logit_suits(const hf_block *block) {
    const hf_terms *terms = &block->terms;
    const int n = terms->n_coefficients, width = block->kernel.n_alternatives;
    int suits = block->kernel.kind == HF_MNL && count_indices(block) == width && width >= WIDE_LEAST_ALTERNATIVES &&
                n <= WIDE_MOST_COEFFICIENTS && (int64_t)n * width <= 3 * (int64_t)terms->first[n];
    suits = suits && !has_program(block) && block->corrections < 0;
    for (int k = 0; suits && k <= n; k++) {
        const hf_term *term = terms->terms + terms->first[k];
        const int count = terms->first[k + 1] - terms->first[k];
        suits = are_constants(term, count) || (count == width - 1 && is_run(term, count));
    }
    return suits;
}

static double wide_logit_cost(const hf_block *block, int order) {
    const double n = block->terms.n_coefficients;
    return tile_cost(block) + block->kernel.n_alternatives * (25 + 4 * n + (order > 1 ? n * n / 2 : 0));
}

static void wide_logit_lay_out(wide_logit *w, hf_arena *arena, const hf_block *block) {
    const hf_terms *terms = &block->terms;
    const int n = terms->n_coefficients, width = block->kernel.n_alternatives;
    w->n_variables = n + (terms->first[n + 1] > terms->first[n]);
    w->variables = hf_take(arena, (size_t)w->n_variables, sizeof *w->variables);
    for (int k = 0; k < w->n_variables; k++) {
        const hf_term *first = terms->terms + terms->first[k], *end = terms->terms + terms->first[k + 1];
        const int is_constant = are_constants(first, (int)(end - first));
        double *constants = hf_take(arena, is_constant ? (size_t)width : 0, sizeof(double));
        if (!arena->base) continue;
        w->variables[k] =
            is_constant ? (wide_variable){0, constants} : (wide_variable){(first->column - 1) * HF_TILE, NULL};
        if (is_constant) memset(constants, 0, (size_t)width * sizeof(double));
        for (const hf_term *t = first; is_constant && t < end; t++) constants[t->index] += t->constant;
    }
    w->utility = take_vectors(arena, width + WIDE_STRETCH);
    w->own = take_vectors(arena, n);
    w->mean = take_vectors(arena, n);
    w->centred = take_vectors(arena, n * WIDE_STRETCH);
    w->second_moments = take_vectors(arena, hf_triangle(n));
}

/* A variable's values for a stretch of alternatives. Only the first and the last stretch are not `inner`. */
INLINE void wide_values(const wide_variable *v, const double *x, int64_t first, int width, const int inner, vd *out) {
    if (v->constants)
        UNROLLED_FOR(int64_t j = 0; j < WIDE_STRETCH; j++)
            out[j] = inner || first + j < width ? v_set(v->constants[first + j]) : v_zero();
    else
        UNROLLED_FOR(int64_t j = 0; j < WIDE_STRETCH; j++)
            out[j] =
                inner || (first + j > 0 && first + j < width) ? v_load(x + (v->at + (first + j) * HF_TILE)) : v_zero();
}

/* Returns the largest of the stretch's utilities. */
INLINE vd wide_utilities(wide_logit *w, const chain *c, const case_vector *cases, int64_t first, const int inner) {
    const int width = c->block->kernel.n_alternatives;
    vd sum[WIDE_STRETCH], values[WIDE_STRETCH], largest = v_set(-INFINITY);
    UNROLLED_FOR(int j = 0; j < WIDE_STRETCH; j++) sum[j] = v_zero();
    for (int k = 0; k < w->n_variables; k++) {
        wide_values(w->variables + k, cases->x, first, width, inner, values);
        UNROLLED_FOR(int j = 0; j < WIDE_STRETCH; j++) sum[j] += c->coefficient[k] * values[j];
    }
    UNROLLED_FOR(int j = 0; j < WIDE_STRETCH; j++) {
        if (!inner && first + j >= width) sum[j] = v_set(-INFINITY);
        else if (cases->available)
            sum[j] = v_select(m_from_bits(cases->available[first + j] >> cases->first_lane), sum[j], v_set(-INFINITY));
        largest = v_max(largest, w->utility[first + j] = sum[j]);
    }
    return largest;
}

INLINE vd wide_dot(const vd *one, const vd *other) {
    vd even = one[0] * other[0], odd = one[1] * other[1];
    UNROLLED_FOR(int j = 2; j < WIDE_STRETCH; j += 2) even += one[j] * other[j], odd += one[j + 1] * other[j + 1];
    return even + odd;
}

/* Returns the sum of the stretch's odds, and adds its moments under those. */
INLINE vd wide_moments(wide_logit *w, const hf_block *block, const double *x, vd top, int order, int64_t first,
                       const int inner) {
    const int n = block->terms.n_coefficients;
    vd odds[WIDE_STRETCH], values[WIDE_STRETCH], total = v_zero(), *second = w->second_moments;
    UNROLLED_FOR(int j = 0; j < WIDE_STRETCH; j++) odds[j] = w->utility[first + j] - top;
    UNROLLED_FOR(int j = 0; j < WIDE_STRETCH; j += GROUP) v_exp_each(GROUP, odds + j);
    UNROLLED_FOR(int j = 0; j < WIDE_STRETCH; j++) total += odds[j];
    for (int k = 0; order > 0 && k < n; k++) {
        wide_values(w->variables + k, x, first, block->kernel.n_alternatives, inner, values);
        UNROLLED_FOR(int j = 0; j < WIDE_STRETCH; j++) values[j] -= w->own[k];
        w->mean[k] += wide_dot(odds, values);
        if (order < 2) continue;
        UNROLLED_FOR(int j = 0; j < WIDE_STRETCH; j++)
            w->centred[k * WIDE_STRETCH + j] = values[j], values[j] *= odds[j];
        for (int l = 0; l <= k; l++) *second++ += wide_dot(values, w->centred + l * WIDE_STRETCH);
    }
    return total;
}

/* Fills `own`, and returns the choice's utility. */
static vd wide_choice(wide_logit *w, int n, const double *x, vd chosen) {
    vd utility;
    for (int lane = 0; lane < LANES; lane++) {
        const int64_t j = (int64_t)v_lane(chosen, lane);
        lanes_of(&utility)[lane] = lanes_of(w->utility + j)[lane];
        for (int k = 0; k < n; k++) {
            const wide_variable *v = w->variables + k;
            lanes_of(w->own + k)[lane] = v->constants ? v->constants[j] : j ? x[v->at + j * HF_TILE + lane] : 0;
        }
    }
    return utility;
}

/* As chain_add. */
static vd wide_logit_add(wide_logit *w, chain *c, const case_vector *cases, vd chosen, vd weight, int order) {
    const hf_block *block = c->block;
    const int n = block->terms.n_coefficients, last = (block->kernel.n_alternatives - 1) / WIDE_STRETCH * WIDE_STRETCH;
    vd top = v_max(wide_utilities(w, c, cases, 0, 0), wide_utilities(w, c, cases, last, 0)), total = v_zero();
    for (int j = WIDE_STRETCH; j < last; j += WIDE_STRETCH) top = v_max(top, wide_utilities(w, c, cases, j, 1));
    const vd own = wide_choice(w, n, cases->x, chosen);
    v_clear(w->mean, n);
    if (order > 1) v_clear(w->second_moments, hf_triangle(n));
    for (int j = 0; j <= last; j += WIDE_STRETCH)
        total += j == 0 || j == last ? wide_moments(w, block, cases->x, top, order, j, 0)
                                     : wide_moments(w, block, cases->x, top, order, j, 1);
    const vd inverse = 1.0 / total, *second = w->second_moments;
    for (int k = 0; order > 0 && k < n; k++) {
        c->gradient[k] -= weight * (w->mean[k] *= inverse);
        for (int l = 0; order > 1 && l <= k; l++)
            c->hessian[hessian_at(l, k)] += weight * (w->mean[k] * w->mean[l] - *second++ * inverse);
    }
    return v_keep(m_not(v_equal(weight, v_zero())), weight * (own - top - v_log(total)));
}
