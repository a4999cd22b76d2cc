/* Latent classes, with a person in each lane: the E-step's posteriors and the M-step's weighted sums for all
   classes in one pass, and on request the information that not knowing the class takes away (Louis 1982). */

typedef struct {
    const hf_classes_job *job;
    open_kernel *kernels; /* one for each class, then the membership's */
    int n_classes, n_within, n_membership, n_parameters;
    double task_cost;
} classes_pass;

typedef struct {
    chain *within, membership;
    vd *posterior;     /* by class */
    vd *prior_slope;   /* classes x membership coefficients: the gradient of the log prior */
    vd *score;         /* the people's gradient */
    vd *gradient, *hessian;
} classes_scratch;

static void classes_lay_out(classes_scratch *s, hf_arena *arena, const classes_pass *pass) {
    const hf_classes_job *job = pass->job;
    s->within = hf_take(arena, (size_t)pass->n_classes, sizeof *s->within);
    for (int c = 0; c < pass->n_classes; c++) {
        chain measured;
        chain_lay_out(s->within ? s->within + c : &measured, arena, &job->tasks, pass->kernels + c, job->order);
    }
    chain_lay_out(&s->membership, arena, &job->membership, pass->kernels + pass->n_classes, job->order);
    s->posterior = take_vectors(arena, pass->n_classes);
    s->prior_slope = take_vectors(arena, (int64_t)pass->n_classes * pass->n_membership);
    s->score = take_vectors(arena, pass->n_parameters);
    s->gradient = take_vectors(arena, pass->n_parameters);
    s->hessian = take_vectors(arena, job->order > 1 ? hessian_size(pass->n_parameters) : 0);
}

/* Leaves log(prior * likelihood) by class in `posterior`, and the derivatives of each factor in the scratch. */
static void classes_joint(const classes_pass *pass, classes_scratch *s, int64_t group, int lane, hf_worker *worker) {
    const hf_classes_job *job = pass->job;
    const case_vector people = cases_at(&job->membership, group, lane, job->step);
    chain_clear(&s->membership);
    for (int c = 0; c < pass->n_classes; c++) {
        /* A logit's Hessian is the same whichever class is chosen, so the first class's serves for all. */
        const int order = c > 0 && job->order > 1 ? 1 : job->order;
        v_clear(s->membership.gradient, pass->n_membership);
        s->posterior[c] = chain_add(&s->membership, &people, v_set(c), v_set(1), order);
        memcpy(s->prior_slope + c * pass->n_membership, s->membership.gradient, pass->n_membership * sizeof(vd));

        chain *within = s->within + c;
        chain_clear(within);
        for (int64_t tile = job->first_tile[group]; tile < job->first_tile[group + 1]; tile++) {
            const case_vector tasks = cases_at(&job->tasks, tile, lane, c + 1);
            const int64_t at = tile * HF_TILE + lane;
            s->posterior[c] += chain_add(within, &tasks, v_load_ints(job->tasks.chosen + at),
                                         v_load(job->tasks.weight + at), job->order);
            if (hf_stopped(worker, pass->task_cost)) break;
        }
        chain_flush(within);
    }
    chain_flush(&s->membership);
}

static void classes_score(const classes_pass *pass, classes_scratch *s) {
    vd *membership = s->score + pass->n_classes * pass->n_within;
    v_clear(membership, pass->n_membership);
    for (int c = 0; c < pass->n_classes; c++) {
        const vd share = s->posterior[c];
        for (int k = 0; k < pass->n_within; k++) s->score[c * pass->n_within + k] = share * s->within[c].gradient[k];
        for (int k = 0; k < pass->n_membership; k++) membership[k] += share * s->prior_slope[c * pass->n_membership + k];
    }
}

INLINE void add_diagonal_block(vd *hessian, int start, int n, vd weight, const vd *block) {
    for (int column = 0; column < n; column++) {
        vd *to = hessian + hessian_at(start, start + column);
        const vd *from = block + hessian_at(0, column);
        for (int row = 0; row <= column; row++) to[row * PANEL] += weight * from[row * PANEL];
    }
}

/* Rows [start, start + n) of one column += factor * x. */
INLINE void add_to_column(vd *hessian, int start, int n, int column, vd factor, const vd *x) {
    vd *to = hessian + hessian_at(start, column);
    for (int row = 0; row < n; row++) to[row * PANEL] += factor * x[row];
}

/* Adds the posterior covariance of the gradient given the class. */
static void classes_add_missing(const classes_pass *pass, classes_scratch *s, vd weight) {
    const int n = pass->n_within, n_membership = pass->n_membership, base = pass->n_classes * n;
    for (int c = 0; c < pass->n_classes; c++) {
        const vd share = s->posterior[c], *own = s->score + c * n;
        for (int k = 0; k < n; k++) {
            add_to_column(s->hessian, 0, c * n, c * n + k, -weight * own[k], s->score);
            add_to_column(s->hessian, c * n, k + 1, c * n + k, weight * (1.0 - share) * s->within[c].gradient[k], own);
        }
        vd *deviation = s->prior_slope + c * n_membership;
        for (int k = 0; k < n_membership; k++) {
            deviation[k] -= s->score[base + k];
            add_to_column(s->hessian, c * n, n, base + k, weight * deviation[k], own);
            add_to_column(s->hessian, base, k + 1, base + k, weight * share * deviation[k], deviation);
        }
    }
}

/* Returns the weighted log-likelihood of LANES people, and adds their derivatives to the scratch. */
static vd classes_people(const classes_pass *pass, classes_scratch *s, int64_t group, int lane, hf_worker *worker) {
    const hf_classes_job *job = pass->job;
    const int64_t at = group * HF_TILE + lane, stride = job->membership.n_tiles * HF_TILE;
    const vd weight = v_load(job->membership.weight + at);
    classes_joint(pass, s, group, lane, worker);
    vd top;
    const vd total = mnl_weights(pass->n_classes, s->posterior, s->posterior, &top), value = top + v_log(total);
    for (int c = 0; c < pass->n_classes; c++) {
        s->posterior[c] /= total;
        if (job->posterior) v_store(job->posterior + c * stride + at, s->posterior[c]);
    }
    if (job->each) v_store(job->each + at, value);
    if (job->order > 0) {
        classes_score(pass, s);
        for (int k = 0; k < pass->n_parameters; k++) {
            s->gradient[k] += weight * s->score[k];
            if (job->each) v_store(job->each + (k + 1) * stride + at, s->score[k]);
        }
    }
    if (job->order > 1) {
        const int n = pass->n_within;
        for (int c = 0; c < pass->n_classes; c++)
            add_diagonal_block(s->hessian, c * n, n, weight * s->posterior[c], s->within[c].hessian);
        add_diagonal_block(s->hessian, pass->n_classes * n, pass->n_membership, weight, s->membership.hessian);
        if (job->observed) classes_add_missing(pass, s, weight);
    }
    return v_keep(m_not(v_equal(weight, v_zero())), weight * value);
}

static void classes_chunk(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    const classes_pass *pass = shared;
    const hf_classes_job *job = pass->job;
    hf_arena arena = {worker->scratch, 0};
    classes_scratch s;
    classes_lay_out(&s, &arena, pass);
    for (int c = 0; c < pass->n_classes; c++) chain_set(s.within + c, job->coefficients + c * (pass->n_within + 1));
    chain_set(&s.membership, job->membership_coefficients);
    v_clear(s.gradient, pass->n_parameters);
    if (job->order > 1) v_clear(s.hessian, hessian_size(pass->n_parameters));
    vd value = v_zero();
    for (int64_t item = first; item < last && !hf_stopped(worker, 0); item++)
        for (int lane = 0; lane < HF_TILE; lane += LANES) value += classes_people(pass, &s, item * job->step, lane, worker);
    sums[0] = v_sum(value);
    reduce_derivatives(pass->n_parameters, job->order, s.gradient, s.hessian, sums);
}

static hf_status classes_run(const hf_classes_job *job, const hf_run *run, double *sums) {
    const int n_classes = job->membership.kernel.n_alternatives, n_within = job->tasks.terms.n_coefficients;
    const int n_membership = job->membership.terms.n_coefficients;
    const int64_t n_groups = job->membership.n_tiles;
    classes_pass pass = {job, calloc((size_t)n_classes + 1, sizeof(open_kernel)), n_classes, n_within, n_membership,
                         n_classes * n_within + n_membership, 0};
    if (!pass.kernels) return HF_NO_MEMORY;
    hf_status status = open_block_kernel(pass.kernels + n_classes, &job->membership, job->membership_coefficients);
    for (int c = 0; c < n_classes && status == HF_OK; c++)
        status = open_block_kernel(pass.kernels + c, &job->tasks, job->coefficients + c * (n_within + 1));
    if (status == HF_OK) {
        hf_arena measure = {NULL, 0};
        classes_scratch s;
        classes_lay_out(&s, &measure, &pass);
        pass.task_cost = chain_cost(&job->tasks, pass.kernels, job->order);
        const int64_t n_sums = hf_sums_size(pass.n_parameters, job->order);
        const double tasks_each = (double)job->tasks.n_tiles / (double)(n_groups ? n_groups : 1);
        const hf_work work = {classes_chunk, &pass, (n_groups + job->step - 1) / job->step,
                              n_classes * tasks_each * pass.task_cost + 2.0 * (double)n_sums, measure.used, n_sums};
        status = hf_run_work(run, &work, sums);
    }
    for (int c = 0; c <= n_classes; c++) kernel_close(pass.kernels + c);
    free(pass.kernels);
    return status;
}
