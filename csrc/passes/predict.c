/* Every alternative's utility and probability, and the logsum. */

typedef struct {
    chain chain;
    composer composer;
    const vd *inputs;
    vd *probability;
} predictor;

static void predictor_lay_out(predictor *p, hf_arena *arena, const hf_block *block, const open_kernel *kernel,
                              int n_parameters) {
    chain_lay_out(&p->chain, arena, block, kernel, 1);
    composer_lay_out(&p->composer, arena, block, n_parameters);
    p->probability = take_vectors(arena, block->kernel.n_alternatives);
}

/* Fills `inputs` and `probability`, and returns the logsum, in the units that hf_scaling says. Unless it is NULL,
   `gradient` gets the logsum's derivative in each index. The chain's columns serve derivatives up to `order`. */
static vd predict_cases(predictor *p, const case_vector *cases, int order, vd *gradient) {
    chain *c = &p->chain;
    const open_kernel *kernel = c->kernel;
    const int last = c->n_indices - 1;
    vd *index = c->slots;
    case_vector whole;
    if (has_program(c->block)) whole = run_program(&c->program, cases, c->coefficient, order), cases = &whole;
    p->inputs = chain_inputs(c, cases, index);
    vd logsum = kernel->methods->predict(&kernel->instance, p->inputs, p->probability, gradient, chain_state(c));
    const vd fault = has_program(c->block) ? index_fault(c, index) : v_zero();
    for (int j = 0; j < c->block->kernel.n_alternatives; j++) p->probability[j] = v_exp(p->probability[j]) + fault;
    logsum += fault;
    if (!c->block->scaled) return logsum;
    if (gradient) scale_derivatives(c, index, gradient, gradient);
    if (c->block->scaled == HF_SCALED_WITH_LOGSUMS) return logsum;
    logsum /= index[last];
    if (gradient) {
        gradient[last] -= logsum;
        for (int i = 0; i <= last; i++) gradient[i] /= index[last];
    }
    return logsum;
}

typedef struct {
    const hf_predict_job *job;
    open_kernel kernel;
    double tile_cost;
} predict_pass;

/* Writes `n` vectors as the first `n_rows` rows of a row-major array. */
INLINE void store_rows(double *rows, int n_rows, const vd *values, int64_t n) {
    for (int64_t i = 0; i < n; i++) {
        double lanes[LANES];
        v_store(lanes, values[i]);
        for (int lane = 0; lane < n_rows; lane++) rows[lane * n + i] = lanes[lane];
    }
}

static void predict_chunk(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    const predict_pass *pass = shared;
    const hf_predict_job *job = pass->job;
    const hf_block *block = &job->block;
    const hf_prediction *out = &job->out;
    const int n = block->kernel.n_alternatives;
    hf_arena arena = {worker->scratch, 0};
    predictor p;
    (void)sums;
    predictor_lay_out(&p, &arena, block, &pass->kernel, 0);
    chain_set(&p.chain, job->coefficients);
    for (int64_t tile = first; tile < last && !hf_stopped(worker, pass->tile_cost); tile++)
        for (int lane = 0; lane < HF_TILE; lane += LANES) {
            const case_vector cases = cases_at(&p.chain.tiles, tile, lane, 1);
            const int64_t row = tile * HF_TILE + lane;
            if (has_composites(block)) compose(&p.composer, job->coefficients, cases.x, p.chain.coefficient);
            const vd logsum = predict_cases(&p, &cases, 0, NULL);
            if (out->logsum) v_store(out->logsum + row, logsum);
            if (out->probability) store_rows(out->probability + row * n, LANES, p.probability, n);
            if (out->utility) store_rows(out->utility + row * n, LANES, p.inputs, n);
        }
}

static hf_status predict_run(const hf_predict_job *job, const hf_run *run) {
    predict_pass pass = {.job = job};
    hf_status status = open_block_kernel(&pass.kernel, &job->block, job->coefficients);
    if (status == HF_OK) {
        hf_arena measure = {NULL, 0};
        predictor p;
        predictor_lay_out(&p, &measure, &job->block, &pass.kernel, 0);
        pass.tile_cost = chain_cost(&job->block, &pass.kernel, 1) + composer_cost(&job->block);
        const hf_work work = {
            .chunk = predict_chunk,
            .job = &pass,
            .n_items = job->block.n_tiles,
            .item_cost = pass.tile_cost,
            .set_up_cost = chain_set_up_cost(&job->block),
            .scratch_bytes = measure.used,
            .n_sums = 0,
        };
        status = hf_run_work(run, &work, NULL);
    }
    kernel_close(&pass.kernel);
    return status;
}
