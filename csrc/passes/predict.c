/* Every alternative's probability, the logsum, and the probabilities' response to a change of the data. */

typedef struct {
    chain chain;
    vd *log_p, *probability, *response, *change;
} predictor;

static void predictor_lay_out(predictor *p, hf_arena *arena, const hf_block *block, const open_kernel *kernel) {
    chain_lay_out(&p->chain, arena, block, kernel, 1);
    p->log_p = take_vectors(arena, block->kernel.n_alternatives);
    p->probability = take_vectors(arena, block->kernel.n_alternatives);
    p->response = take_vectors(arena, block->kernel.n_alternatives);
    p->change = take_vectors(arena, count_indices(block));
}

static double predictor_cost(const hf_block *block, const open_kernel *kernel, const hf_tangent *tangent) {
    const int repeats = tangent->x && !kernel->methods->respond ? block->kernel.n_alternatives : 0;
    return chain_cost(block, kernel, 1) * (1 + repeats);
}

/* The derivative of each log P along `change`, from the gradient of each in turn. */
static void respond_by_gradients(predictor *p, const vd *inputs, const vd *change) {
    const open_kernel *kernel = p->chain.kernel;
    const hf_kernel *spec = kernel->instance.spec;
    vd *gradient = p->chain.slots + p->chain.n_indices, *state = gradient + p->chain.n_indices;
    vd stand_in = v_zero(); /* where i is unavailable, the kernel is asked about one that is not */
    for (int j = 0; j < spec->n_alternatives; j++) stand_in = v_select(is_available(inputs[j]), v_set(j), stand_in);
    for (int i = 0; i < spec->n_alternatives; i++) {
        const vm available = is_available(inputs[i]);
        p->response[i] = v_zero();
        if (!m_any(available)) continue;
        kernel->methods->evaluate(&kernel->instance, inputs, v_select(available, v_set(i), stand_in), 1, gradient,
                                  state);
        for (int j = 0; j < spec->n_alternatives + spec->n_structural; j++) p->response[i] += gradient[j] * change[j];
    }
}

/* Fills `probability`, and `response` if `tangent_x` is given. Returns the logsum, in the unscaled utility's units. */
static vd predict_cases(predictor *p, const case_vector *cases, const hf_terms *tangent, const double *tangent_x) {
    chain *c = &p->chain;
    const open_kernel *kernel = c->kernel;
    const int n_alternatives = c->block->kernel.n_alternatives;
    vd *index = c->slots;
    const vd *inputs = chain_inputs(c, cases, index);
    const vd logsum = kernel->methods->predict(&kernel->instance, inputs, p->log_p, index + 2 * c->n_indices);
    for (int j = 0; j < n_alternatives; j++) p->probability[j] = v_exp(p->log_p[j]);
    if (tangent_x) {
        linear_indices(tangent, c->coefficient, tangent_x, 0, c->n_indices, p->change);
        if (c->block->scaled) scale_direction(c, index, p->change, p->change);
        if (kernel->methods->respond) kernel->methods->respond(&kernel->instance, p->log_p, p->change, p->response);
        else respond_by_gradients(p, inputs, p->change);
        for (int j = 0; j < n_alternatives; j++) p->response[j] *= p->probability[j];
    }
    return c->block->scaled ? logsum / index[c->n_indices - 1] : logsum;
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
    const hf_tangent *tangent = &job->tangent;
    const int n = job->block.kernel.n_alternatives;
    hf_arena arena = {worker->scratch, 0};
    predictor p;
    (void)sums;
    predictor_lay_out(&p, &arena, &job->block, &pass->kernel);
    chain_set(&p.chain, job->coefficients);
    for (int64_t tile = first; tile < last && !hf_stopped(worker, pass->tile_cost); tile++)
        for (int lane = 0; lane < HF_TILE; lane += LANES) {
            const case_vector cases = cases_at(&job->block, tile, lane, 1);
            const double *tangent_x = tangent->x ? tangent->x + tile * tangent->n_columns * HF_TILE + lane : NULL;
            const int64_t row = tile * HF_TILE + lane;
            const vd logsum = predict_cases(&p, &cases, &tangent->terms, tangent_x);
            if (job->out.logsum) v_store(job->out.logsum + row, logsum);
            store_rows(job->out.probability + row * n, LANES, p.probability, n);
            if (tangent_x) store_rows(job->out.response + row * n, LANES, p.response, n);
        }
}

static hf_status predict_run(const hf_predict_job *job, const hf_run *run) {
    predict_pass pass = {.job = job};
    hf_status status = open_block_kernel(&pass.kernel, &job->block, job->coefficients);
    if (status == HF_OK) {
        hf_arena measure = {NULL, 0};
        predictor p;
        predictor_lay_out(&p, &measure, &job->block, &pass.kernel);
        pass.tile_cost = predictor_cost(&job->block, &pass.kernel, &job->tangent);
        const hf_work work = {
            .chunk = predict_chunk,
            .job = &pass,
            .n_items = job->block.n_tiles,
            .item_cost = pass.tile_cost,
            .scratch_bytes = measure.used,
            .n_sums = 0,
        };
        status = hf_run_work(run, &work, NULL);
    }
    kernel_close(&pass.kernel);
    return status;
}
