/* The kernels and the vector functions on plain row-major arrays. */

typedef struct {
    const hf_arrays_job *job;
    open_kernel kernel;
    double tile_cost;
} arrays_pass;

typedef struct {
    vd *inputs, *outputs, *direction, *state;
} arrays_scratch;

static arrays_scratch arrays_lay_out(hf_arena *arena, const open_kernel *kernel) {
    const int n = kernel->instance.spec->n_alternatives + kernel->instance.spec->n_structural;
    arrays_scratch s;
    s.inputs = take_vectors(arena, n);
    s.outputs = take_vectors(arena, n);
    s.direction = take_vectors(arena, n);
    s.state = take_vectors(arena, kernel->methods->state_size(&kernel->instance));
    return s;
}

/* Loads `n_rows` cases, repeating the last in the spare lanes, and returns their choices. */
static vd arrays_load(const hf_arrays_job *job, int64_t first, int n_rows, vd *inputs) {
    const int n_alternatives = job->kernel.n_alternatives;
    int64_t row[LANES];
    double lanes[LANES];
    for (int lane = 0; lane < LANES; lane++) row[lane] = first + (lane < n_rows ? lane : n_rows - 1);
    for (int j = 0; j < n_alternatives; j++) {
        for (int lane = 0; lane < LANES; lane++) {
            const int64_t at = row[lane] * n_alternatives + j;
            lanes[lane] = !job->available || job->available[at] ? job->utility[at] : -INFINITY;
        }
        inputs[j] = v_load(lanes);
    }
    for (int m = 0; m < job->kernel.n_structural; m++) {
        for (int lane = 0; lane < LANES; lane++) lanes[lane] = job->structural[row[lane] * job->structural_stride + m];
        inputs[n_alternatives + m] = v_load(lanes);
    }
    for (int lane = 0; lane < LANES; lane++) lanes[lane] = job->chosen ? job->chosen[row[lane]] : 0;
    return v_load(lanes);
}

static void arrays_derivatives(const arrays_pass *pass, arrays_scratch s, vd chosen, int64_t row, int n_rows) {
    const hf_arrays_job *job = pass->job;
    const open_kernel *kernel = &pass->kernel;
    const int64_t n = job->kernel.n_alternatives + job->kernel.n_structural;
    const int order = job->hessian ? 2 : job->gradient ? 1 : 0;
    const vd value = kernel->methods->evaluate(&kernel->instance, s.inputs, chosen, order, s.outputs, s.state);
    if (job->value) store_rows(job->value + row, n_rows, &value, 1);
    if (job->gradient) store_rows(job->gradient + row * n, n_rows, s.outputs, n);
    for (int64_t i = 0; job->hessian && i < n; i++) {
        v_clear(s.direction, n);
        s.direction[i] = v_set(1);
        kernel->methods->curvature(&kernel->instance, s.state, s.direction, s.outputs);
        for (int lane = 0; lane < n_rows; lane++)
            for (int64_t j = 0; j < n; j++) job->hessian[((row + lane) * n + i) * n + j] = v_lane(s.outputs[j], lane);
    }
}

static void arrays_chunk(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    const arrays_pass *pass = shared;
    const hf_arrays_job *job = pass->job;
    const open_kernel *kernel = &pass->kernel;
    const int64_t n = job->kernel.n_alternatives, end = last * HF_TILE < job->n_cases ? last * HF_TILE : job->n_cases;
    hf_arena arena = {worker->scratch, 0};
    const arrays_scratch s = arrays_lay_out(&arena, kernel);
    (void)sums;
    for (int64_t row = first * HF_TILE; row < end && !hf_stopped(worker, pass->tile_cost); row += LANES) {
        const int n_rows = end - row < LANES ? (int)(end - row) : LANES;
        const vd chosen = arrays_load(job, row, n_rows, s.inputs);
        if (job->log_probability || job->logsum) {
            const vd logsum = kernel->methods->predict(&kernel->instance, s.inputs, s.outputs, NULL, s.state);
            if (job->logsum) store_rows(job->logsum + row, n_rows, &logsum, 1);
            if (job->log_probability) store_rows(job->log_probability + row * n, n_rows, s.outputs, n);
        }
        if (job->chosen) arrays_derivatives(pass, s, chosen, row, n_rows);
    }
}

static hf_status arrays_run(const hf_arrays_job *job, const hf_run *run) {
    arrays_pass pass = {.job = job};
    if (job->n_cases == 0) return HF_OK;
    hf_status status = kernel_open(&pass.kernel, &job->kernel, job->structural);
    if (status == HF_OK) {
        const double n = job->kernel.n_alternatives + job->kernel.n_structural;
        hf_arena measure = {NULL, 0};
        arrays_lay_out(&measure, &pass.kernel);
        pass.tile_cost = pass.kernel.methods->cost(&pass.kernel.instance) + 30 * n * (job->hessian ? n : 1);
        const hf_work work = {
            .chunk = arrays_chunk,
            .job = &pass,
            .n_items = (job->n_cases + HF_TILE - 1) / HF_TILE,
            .item_cost = pass.tile_cost,
            .scratch_bytes = measure.used,
            .n_sums = 0,
        };
        status = hf_run_work(run, &work, NULL);
    }
    kernel_close(&pass.kernel);
    return status;
}

static void elementwise(int function, int64_t n, const double *x, double *out) {
    for (int64_t i = 0; i < n; i += LANES) {
        const int n_rows = n - i < LANES ? (int)(n - i) : LANES;
        double lanes[LANES] = {0};
        memcpy(lanes, x + i, (size_t)n_rows * sizeof *x);
        const vd in = v_load(lanes);
        const vd result = function == HF_EXP ? v_exp(in) : function == HF_LOG ? v_log(in) : v_normal_quantile(in);
        store_rows(out + i, n_rows, &result, 1);
    }
}
