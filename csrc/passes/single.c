/* The log-likelihood of one kernel at one set of coefficients. */

#include "information.c"
#include "wide_logit.c"

typedef struct {
    const hf_single_job *job;
    hf_block block; /* the job's, as the kernel at hand reads it */
    open_kernel kernel;
    int is_wide;
    double tile_cost;
} single_pass;

typedef struct {
    chain chain;
    composer composer;
    composite_sums sums;
    wide_logit wide;
} single_scratch;

static void single_lay_out(single_scratch *s, hf_arena *arena, const single_pass *pass) {
    const hf_block *block = &pass->block;
    chain_lay_out(&s->chain, arena, block, &pass->kernel, pass->job->order);
    composer_lay_out(&s->composer, arena, block, block->terms.n_coefficients);
    if (pass->is_wide) wide_logit_lay_out(&s->wide, arena, block);
    if (has_composites(block)) composite_sums_lay_out(&s->sums, arena, &s->composer, &s->chain, pass->job->order);
}

static void single_store_each(const hf_single_job *job, single_scratch *s, const case_vector *cases, vd chosen,
                              int64_t at) {
    const int64_t stride = job->block.n_slots * job->block.n_tiles * HF_TILE;
    const composer *m = &s->composer;
    double *gradient = job->each + stride + at;
    chain_clear(&s->chain);
    v_store(job->each + at, chain_add(&s->chain, cases, chosen, v_set(1), job->order));
    if (job->order == 0) return;
    for (int k = 0; k < hf_count_coefficients(&job->block); k++) v_store(gradient + k * stride, v_zero());
    for (int t = 0; t < m->n_traits; t++) {
        double *to = gradient + m->parameter[t] * stride;
        v_store(to, v_load(to) + m->value[t] * s->chain.gradient[m->composite[t]]);
    }
    for (int lane = 0; lane < LANES; lane++) add_by_entry(m, lane, s->chain.gradient, gradient + lane, stride);
}

/* Adds the weighted outer product of the cases' scores to the chain's Hessian, and nothing to its gradient. */
static void add_score_products(chain *c, const case_vector *cases, vd chosen, vd weight) {
    const int n = c->block->terms.n_coefficients;
    const vm counts = m_not(v_equal(weight, v_zero()));
    vd *restrict score = c->gradient;
    chain_add(c, cases, chosen, v_set(1), 1);
    for (int column = 0; column < n; column++) {
        vd *restrict to = c->hessian + hessian_at(0, column);
        const vd weighted = weight * (score[column] = v_keep(counts, score[column]));
        for (int row = 0; row <= column; row++) to[row * PANEL] += weighted * score[row];
    }
    v_clear(score, n);
}

/* Returns the cases' weighted log-likelihood, and adds their derivatives to the scratch or to `sums`. */
INLINE vd single_add(const single_pass *pass, single_scratch *s, const case_vector *cases, vd chosen, vd weight,
                     double *sums) {
    const hf_single_job *job = pass->job;
    chain *c = &s->chain;
    vd value = v_zero();
    if (job->matrix == HF_SCORE_PRODUCTS) add_score_products(c, cases, chosen, weight);
    else if (pass->is_wide) value = wide_logit_add(&s->wide, c, cases, chosen, weight, job->order);
    else value = chain_add(c, cases, chosen, weight, job->order);
    if (job->matrix >= HF_INFORMATION) add_squares(c, weight);
    if (!has_composites(c->block) || job->order == 0) return value;
    if (job->order > 1) {
        chain_flush(c);
        take_hessian(&s->sums, sums);
    }
    if (job->matrix >= HF_INFORMATION) square_traits(&s->composer);
    take_gradient(&s->sums, sums);
    return value;
}

static void single_chunk(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    const single_pass *pass = shared;
    const hf_single_job *job = pass->job;
    const hf_block *block = &pass->block;
    hf_arena arena = {worker->scratch, 0};
    single_scratch s;
    single_lay_out(&s, &arena, pass);
    chain_set(&s.chain, job->coefficients);
    chain_clear(&s.chain);
    vd value = v_zero();
    for (int64_t item = first; item < last && !hf_stopped(worker, pass->tile_cost); item++) {
        const int64_t tile = item * job->step;
        for (int lane = 0; lane < HF_TILE; lane += LANES) {
            const case_vector cases = cases_at(&s.chain.tiles, tile, lane, 2 * job->step);
            for (int64_t slot = 0; slot < block->n_slots; slot++) {
                const int64_t at = (tile * block->n_slots + slot) * HF_TILE + lane;
                const vd chosen = v_load_ints(block->chosen + at), weight = v_load(block->weight + at);
                if (!job->each && !m_any(m_not(v_equal(weight, v_zero())))) continue;
                if (has_composites(block)) compose(&s.composer, job->coefficients, cases.x, s.chain.coefficient);
                if (job->each)
                    single_store_each(job, &s, &cases, chosen, (slot * block->n_tiles + tile) * HF_TILE + lane);
                else value += single_add(pass, &s, &cases, chosen, weight, sums);
            }
        }
    }
    if (job->each) return;
    chain_flush(&s.chain);
    sums[0] = v_sum(value);
    if (has_composites(block)) composite_sums_finish(&s.sums, job->order, sums);
    else reduce_derivatives(block->terms.n_coefficients, job->order, s.chain.gradient, s.chain.hessian, sums);
}

static hf_status single_run(const hf_single_job *job, const hf_run *run, double *sums) {
    single_pass pass = {.job = job, .block = job->block};
    const hf_block *block = &pass.block;
    hf_status status = HF_OK;
    pass.is_wide = job->matrix == HF_HESSIAN && !job->each && wide_logit_suits(block);
    if (job->matrix >= HF_INFORMATION) open_information(&pass.kernel, &pass.block, job->matrix == HF_LOCAL_INFORMATION);
    else status = open_block_kernel(&pass.kernel, block, job->coefficients);
    if (status == HF_OK) {
        hf_arena measure = {NULL, 0};
        single_scratch s;
        single_lay_out(&s, &measure, &pass);
        const int order = job->matrix == HF_SCORE_PRODUCTS ? 1 : job->order;
        const double products = order < job->order ? (double)hf_triangle(block->terms.n_coefficients) : 0;
        pass.tile_cost = ((pass.is_wide ? wide_logit_cost(block, order) : chain_cost(block, &pass.kernel, order)) +
                          products + composite_sums_cost(block, job->order)) *
                         block->n_slots;
        const hf_work work = {
            .chunk = single_chunk,
            .job = &pass,
            .n_items = (block->n_tiles + job->step - 1) / job->step,
            .item_cost = pass.tile_cost,
            .set_up_cost = chain_set_up_cost(block),
            .scratch_bytes = measure.used,
            .n_sums = hf_sums_size(hf_count_coefficients(block), job->order),
        };
        status = hf_run_work(run, &work, sums);
    }
    kernel_close(&pass.kernel);
    return status;
}
