/* The log-likelihood of one kernel at one set of coefficients. */

typedef struct {
    const hf_single_job *job;
    open_kernel kernel;
    double tile_cost;
} single_pass;

static void single_store_each(const hf_single_job *job, chain *c, const case_vector *cases, vd chosen, int64_t at) {
    const int64_t stride = job->block.n_slots * job->block.n_tiles * HF_TILE;
    chain_clear(c);
    v_store(job->each + at, chain_add(c, cases, chosen, v_set(1), job->order));
    for (int k = 0; job->order > 0 && k < job->block.terms.n_coefficients; k++)
        v_store(job->each + (k + 1) * stride + at, c->gradient[k]);
}

static void single_chunk(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    const single_pass *pass = shared;
    const hf_single_job *job = pass->job;
    const hf_block *block = &job->block;
    hf_arena arena = {worker->scratch, 0};
    chain c;
    chain_lay_out(&c, &arena, block, &pass->kernel, job->order);
    chain_set(&c, job->coefficients);
    chain_clear(&c);
    vd value = v_zero();
    for (int64_t item = first; item < last && !hf_stopped(worker, pass->tile_cost); item++) {
        const int64_t tile = item * job->step;
        for (int lane = 0; lane < HF_TILE; lane += LANES) {
            const case_vector cases = cases_at(block, tile, lane, 2 * job->step);
            for (int64_t slot = 0; slot < block->n_slots; slot++) {
                const int64_t at = (tile * block->n_slots + slot) * HF_TILE + lane;
                const vd chosen = v_load_ints(block->chosen + at), weight = v_load(block->weight + at);
                if (job->each)
                    single_store_each(job, &c, &cases, chosen, (slot * block->n_tiles + tile) * HF_TILE + lane);
                else if (m_any(m_not(v_equal(weight, v_zero()))))
                    value += chain_add(&c, &cases, chosen, weight, job->order);
            }
        }
    }
    if (job->each) return;
    chain_flush(&c);
    sums[0] = v_sum(value);
    reduce_derivatives(block->terms.n_coefficients, job->order, c.gradient, c.hessian, sums);
}

static hf_status single_run(const hf_single_job *job, const hf_run *run, double *sums) {
    const hf_block *block = &job->block;
    single_pass pass = {.job = job};
    hf_status status = open_block_kernel(&pass.kernel, block, job->coefficients);
    if (status == HF_OK) {
        hf_arena measure = {NULL, 0};
        chain c;
        chain_lay_out(&c, &measure, block, &pass.kernel, job->order);
        pass.tile_cost = chain_cost(block, &pass.kernel, job->order) * block->n_slots;
        const hf_work work = {
            .chunk = single_chunk,
            .job = &pass,
            .n_items = (block->n_tiles + job->step - 1) / job->step,
            .item_cost = pass.tile_cost,
            .scratch_bytes = measure.used,
            .n_sums = hf_sums_size(block->terms.n_coefficients, job->order),
        };
        status = hf_run_work(run, &work, sums);
    }
    kernel_close(&pass.kernel);
    return status;
}
