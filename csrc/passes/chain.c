/* The chain rule from coefficients through indices and the utilities' scale to a kernel's log P.
   Every likelihood pass is built on it. Sums stay in their lanes, for the caller to weigh and reduce. */

#include "tiles.c"

#include "program.c"

#include "terms.c"

#include "small_hessian.c"

enum { MOST_BATCH = 8 }; /* cases held back, so that a large Hessian is read and written once for all */

typedef struct {
    const hf_block *block;
    const open_kernel *kernel;
    int order, n_indices, batch, n_pending;
    int64_t slot_size;
    tile_reader tiles;
    program_runner program;
    sorted_terms terms, values; /* the second without the slopes of non-linear terms */
    const double *x;            /* the columns of the cases that were read last */
    small_hessian small;
    vd *coefficient, *gradient, *hessian;
    vd *slots; /* for each pending case: the indices, the gradient in the kernel's inputs, its state */
    vd *inputs, *direction, *products;
    const double *pending_x[MOST_BATCH];
    double *kept_x; /* copies of those that recipes or a program made, which the next tile would overwrite */
    vd pending_weight[MOST_BATCH];
} chain;

INLINE int count_indices(const hf_block *block) {
    return block->kernel.n_alternatives + block->kernel.n_structural + (block->scaled != HF_UNSCALED);
}

INLINE int has_composites(const hf_block *block) { return block->composites.traits.first != NULL; }

/* The part of the terms' coefficient k that is the same for all cases. */
static double common_coefficient(const hf_block *block, const double *coefficients, int k) {
    const hf_terms *traits = &block->composites.traits;
    if (k == block->terms.n_coefficients) return coefficients[hf_count_coefficients(block)];
    if (!has_composites(block)) return coefficients[k];
    double sum = 0;
    for (const hf_term *t = traits->terms + traits->first[k]; t < traits->terms + traits->first[k + 1]; t++)
        if (t->column < 0) sum += coefficients[t->index] * t->constant;
    return sum;
}

static hf_status open_block_kernel(open_kernel *kernel, const hf_block *block, const double *coefficients) {
    const hf_terms *terms = &block->terms;
    double *constant = calloc((size_t)count_indices(block) + 1, sizeof *constant);
    kernel->instance.plan = NULL;
    if (!constant) return HF_NO_MEMORY;
    for (int k = 0; k <= terms->n_coefficients; k++) {
        const double coefficient = common_coefficient(block, coefficients, k);
        for (const hf_term *t = terms->terms + terms->first[k]; t < terms->terms + terms->first[k + 1]; t++)
            if (t->column < 0) constant[t->index] += coefficient * t->constant;
    }
    const hf_status status = kernel_open(kernel, &block->kernel, constant + block->kernel.n_alternatives);
    free(constant);
    return status;
}

static double chain_cost(const hf_block *block, const open_kernel *kernel, int order) {
    const double n = block->terms.n_coefficients, n_terms = block->terms.first[block->terms.n_coefficients + 1];
    const double once =
        kernel->methods->cost(&kernel->instance) + 3 * n_terms + tile_cost(block) + program_cost(block, order);
    return once * (order > 0 ? 1.5 : 1) + (order > 1 ? n * (n_terms + 10.0 * count_indices(block)) : 0);
}

static double chain_set_up_cost(const hf_block *block) {
    return 10.0 * block->terms.first[block->terms.n_coefficients + 1];
}

static void chain_lay_out(chain *c, hf_arena *arena, const hf_block *block, const open_kernel *kernel, int order) {
    const int n = block->terms.n_coefficients, n_indices = count_indices(block);
    c->block = block, c->kernel = kernel, c->order = order, c->n_indices = n_indices, c->n_pending = 0;
    tile_reader_lay_out(&c->tiles, arena, block);
    program_lay_out(&c->program, arena, block);
    sort_terms(&c->terms, arena, block, 1);
    c->values = c->terms;
    if (has_program(block)) sort_terms(&c->values, arena, block, 0);
    c->small.n_active = 0;
    if (order > 1) small_hessian_lay_out(&c->small, arena, &block->terms, &c->terms, n_indices);
    const int one_by_one = order < 2 || n_indices > 256 || c->small.n_active || has_composites(block);
    c->batch = one_by_one ? 1 : n < 32 ? MOST_BATCH / 2 : MOST_BATCH;
    c->kept_x = NULL;
    if (c->batch > 1 && (block->storage.n_recipes || has_program(block)))
        c->kept_x = hf_take(arena, (size_t)c->batch * (size_t)count_all_columns(block) * HF_TILE, sizeof(double));
    c->slot_size = 2 * n_indices + kernel->methods->state_size(&kernel->instance);
    c->coefficient = take_vectors(arena, n + 1);
    c->gradient = take_vectors(arena, n);
    c->hessian = take_vectors(arena, order > 1 ? hessian_size(n) : 0);
    c->slots = take_vectors(arena, c->batch * c->slot_size);
    c->inputs = take_vectors(arena, n_indices);
    c->direction = take_vectors(arena, n_indices);
    c->products = take_vectors(arena, order > 1 ? (int64_t)c->batch * PANEL * n_indices : 0);
}

INLINE void chain_set(chain *c, const double *coefficients) {
    for (int k = 0; k <= c->block->terms.n_coefficients; k++)
        c->coefficient[k] = v_set(common_coefficient(c->block, coefficients, k));
}

INLINE void chain_clear(chain *c) {
    const int n = c->block->terms.n_coefficients;
    v_clear(c->gradient, n);
    if (c->order > 1) v_clear(c->hessian, hessian_size(n));
}

INLINE vd *chain_state(const chain *c) { return c->slots + 2 * c->n_indices; }

/* Computes the cases' indices, and returns the kernel's inputs: utilities scaled, and masked by availability. */
INLINE const vd *chain_inputs(chain *c, const case_vector *cases, vd *index) {
    const hf_block *block = c->block;
    const int n_alternatives = block->kernel.n_alternatives;
    c->x = cases->x;
    sorted_indices(&c->values, c->coefficient, cases, !c->small.n_active, c->n_indices, index);
    if (!block->scaled && !cases->available && block->corrections < 0) return index;
    const vd scale = block->scaled ? index[c->n_indices - 1] : v_set(1);
    for (int j = 0; j < n_alternatives; j++) {
        const vm available = m_from_bits(cases->available ? cases->available[j] >> cases->first_lane : 0xff);
        c->inputs[j] = v_select(available, scale * index[j], v_set(-INFINITY));
    }
    for (int64_t j = 0; block->corrections >= 0 && j < n_alternatives; j++)
        c->inputs[j] += v_load(cases->x + (block->corrections + j) * HF_TILE);
    for (int i = n_alternatives; i < c->n_indices; i++) c->inputs[i] = index[i];
    return c->inputs;
}

/* Turns a change of the indices into the change of the kernel's inputs. */
INLINE void scale_direction(const chain *c, const vd *index, const vd *direction, vd *out) {
    const int last = c->n_indices - 1, n_alternatives = c->block->kernel.n_alternatives;
    for (int j = 0; j < n_alternatives; j++) out[j] = index[last] * direction[j] + direction[last] * index[j];
    for (int i = n_alternatives; i < last; i++) out[i] = direction[i];
}

/* Turns derivatives in the kernel's inputs into derivatives in the indices. */
INLINE void scale_derivatives(const chain *c, const vd *index, const vd *derivative, vd *out) {
    const int last = c->n_indices - 1, n_alternatives = c->block->kernel.n_alternatives;
    vd in_scale = v_zero();
    for (int j = 0; j < n_alternatives; j++) {
        in_scale += index[j] * derivative[j];
        out[j] = index[last] * derivative[j];
    }
    for (int i = n_alternatives; i < last; i++) out[i] = derivative[i];
    out[last] = in_scale;
}

/* out = the Hessian in the indices of pending case b, times the chain's `direction`. */
INLINE void index_hessian_product(chain *c, int b, vd *out) {
    const open_kernel *kernel = c->kernel;
    const int n_indices = c->n_indices, last = n_indices - 1;
    vd *index = c->slots + b * c->slot_size, *gradient = index + n_indices, *state = gradient + n_indices;
    const vd *direction = c->direction;
    if (c->block->scaled) {
        scale_direction(c, index, direction, c->inputs);
        kernel->methods->curvature(&kernel->instance, state, c->inputs, out);
        scale_derivatives(c, index, out, out);
        for (int j = 0; j < c->block->kernel.n_alternatives; j++) {
            out[j] += direction[last] * gradient[j];
            out[last] += direction[j] * gradient[j];
        }
    } else {
        kernel->methods->curvature(&kernel->instance, state, direction, out);
    }
}

/* The same, weighted, along the indices' derivative in coefficient k. `direction` is 0 before and after. */
INLINE void coefficient_hessian_product(chain *c, int b, int k, vd *out) {
    const hf_terms *terms = &c->block->terms;
    const hf_term *first = terms->terms + terms->first[k], *end = terms->terms + terms->first[k + 1];
    const vd weight = c->pending_weight[b];
    for (const hf_term *t = first; t < end; t++) c->direction[t->index] += weight * term_value(t, c->pending_x[b]);
    index_hessian_product(c, b, out);
    for (const hf_term *t = first; t < end; t++) c->direction[t->index] = v_zero();
}

static void chain_add_small_hessian(chain *c, const case_vector *cases, vd weight) {
    v_clear(c->direction, c->n_indices);
    for (int m = 0; m < c->small.n_active; m++) {
        const int index = c->small.active[m];
        c->direction[index] = weight;
        index_hessian_product(c, 0, c->small.matrix + index * c->n_indices);
        c->direction[index] = v_zero();
    }
    small_hessian_add(&c->small, &c->terms, cases);
}

INLINE void chain_add_pending(chain *c, const int n_pending) {
    const hf_terms *terms = &c->block->terms;
    const int n = terms->n_coefficients;
    const int64_t n_indices = c->n_indices;
    v_clear(c->direction, n_indices);
    for (int column = 0; column < n; column += PANEL) {
        const int rows = column + PANEL < n ? column + PANEL : n;
        for (int b = 0; b < n_pending; b++)
            for (int q = 0; q < PANEL; q++) {
                vd *out = c->products + (b * PANEL + q) * n_indices;
                if (column + q < n) coefficient_hessian_product(c, b, column + q, out);
                else v_clear(out, n_indices);
            }
        vd *h = c->hessian + hessian_at(0, column);
        const hf_term *t = terms->terms;
        for (int row = 0; row < rows; row++, h += PANEL) {
            vd h0 = h[0], h1 = h[1], h2 = h[2], h3 = h[3];
            for (const hf_term *end = terms->terms + terms->first[row + 1]; t < end; t++) {
                const vd *product = c->products + t->index;
                for (int b = 0; b < n_pending; b++, product += PANEL * n_indices) {
                    const vd x = term_value(t, c->pending_x[b]);
                    h0 += x * product[0];
                    h1 += x * product[n_indices];
                    h2 += x * product[2 * n_indices];
                    h3 += x * product[3 * n_indices];
                }
            }
            h[0] = h0, h[1] = h1, h[2] = h2, h[3] = h3;
        }
    }
}

/* Adds the pending cases to the Hessian. Call it before reading that. */
static void chain_flush(chain *c) {
    if (c->small.n_active) small_hessian_flush(&c->small, &c->terms, c->hessian);
    if (c->n_pending == 1) chain_add_pending(c, 1);
    else if (c->n_pending) chain_add_pending(c, c->n_pending);
    c->n_pending = 0;
}

/* 0, or NaN for a case in which a non-linear term is undefined. A kernel may take that for unavailable. */
INLINE vd index_fault(const chain *c, const vd *index) {
    vd fault = v_zero();
    for (int i = 0; i < c->n_indices; i++) fault += index[i] - index[i];
    return fault;
}

static void add_second_terms(chain *c, const case_vector *cases, const vd *gradient, vd weight) {
    const hf_program *program = &c->block->program;
    for (const hf_second_term *term = program->second; term < program->second + program->n_second; term++)
        c->hessian[hessian_at(term->row, term->column)] +=
            weight * second_term_value(term, cases, c->coefficient, gradient);
}

/* Returns weight * log P(chosen), and adds its derivatives, up to `order`, to the chain's sums. */
static vd chain_add(chain *c, const case_vector *cases, vd chosen, vd weight, int order) {
    const open_kernel *kernel = c->kernel;
    vd *index = c->slots + c->n_pending * c->slot_size, *gradient = index + c->n_indices;
    case_vector whole;
    if (has_program(c->block)) whole = run_program(&c->program, cases, c->coefficient, order), cases = &whole;
    const vd *inputs = chain_inputs(c, cases, index);
    vd log_p = kernel->methods->evaluate(&kernel->instance, inputs, chosen, order, gradient, gradient + c->n_indices);
    if (has_program(c->block)) log_p += index_fault(c, index);
    if (order > 0) {
        if (c->block->scaled) {
            scale_derivatives(c, index, gradient, c->direction);
            gradient = c->direction;
        }
        add_gradient(&c->terms, gradient, cases->x, weight, c->gradient);
        if (order > 1 && c->block->program.n_second) add_second_terms(c, cases, gradient, weight);
    }
    if (order > 1 && c->small.n_active) {
        chain_add_small_hessian(c, cases, weight);
    } else if (order > 1) {
        const int64_t size = (int64_t)count_all_columns(c->block) * HF_TILE;
        c->pending_x[c->n_pending] = cases->x;
        if (c->kept_x)
            c->pending_x[c->n_pending] =
                memcpy(c->kept_x + c->n_pending * size, cases->x, (size_t)(size - HF_TILE + LANES) * sizeof(double));
        c->pending_weight[c->n_pending] = weight;
        if (++c->n_pending == c->batch) chain_flush(c);
    }
    return v_keep(m_not(v_equal(weight, v_zero())), weight * log_p);
}

/* Adds the lanes of a gradient, and at order 2 of a Hessian in panels, to `sums`. */
static void reduce_derivatives(int n, int order, const vd *gradient, const vd *hessian, double *sums) {
    double *out = sums + 1;
    for (int k = 0; order > 0 && k < n; k++) *out++ += v_sum(gradient[k]);
    for (int column = 0; order > 1 && column < n; column++)
        for (int row = 0; row <= column; row++) *out++ += v_sum(hessian[hessian_at(row, column)]);
}
