/* Latent classes, with a person in each lane: the E-step's posteriors and the M-step's weighted sums for all
   classes in one pass, and on request the information that not knowing the class takes away (Louis 1982). */

#include "class_logit.c"

typedef struct {
    const hf_classes_job *job;
    open_kernel *kernels; /* one for each class */
    int n_classes, n_within, n_membership, n_parameters, by_rows;
    double task_cost;
} classes_pass;

typedef struct {
    chain *within;
    logit_rows rows;
    vd *prior, *posterior; /* by class */
    vd *gamma, *covariate; /* by membership coefficient */
    vd *score;             /* the people's gradient */
    vd *gradient, *hessian;
} classes_scratch;

static void classes_lay_out(classes_scratch *s, hf_arena *arena, const classes_pass *pass) {
    const hf_classes_job *job = pass->job;
    s->within = hf_take(arena, (size_t)pass->n_classes, sizeof *s->within);
    for (int c = 0; c < pass->n_classes; c++) {
        chain measured;
        chain_lay_out(s->within ? s->within + c : &measured, arena, &job->tasks, pass->kernels + c, job->order);
    }
    if (pass->by_rows) logit_rows_lay_out(&s->rows, arena, &job->tasks);
    s->prior = take_vectors(arena, pass->n_classes);
    s->posterior = take_vectors(arena, pass->n_classes);
    s->gamma = take_vectors(arena, pass->n_membership + 1);
    s->covariate = take_vectors(arena, pass->n_membership);
    s->score = take_vectors(arena, pass->n_parameters);
    s->gradient = take_vectors(arena, pass->n_parameters);
    s->hessian = take_vectors(arena, job->order > 1 ? hessian_size(pass->n_parameters) : 0);
}

/* Fills `prior` and `covariate`, and starts `posterior` at the log of the prior. */
static void classes_prior(const classes_pass *pass, classes_scratch *s, int64_t group, int lane) {
    const hf_block *block = &pass->job->membership;
    const case_vector people = stored_cases(block, group, lane, pass->job->step);
    linear_indices(block, s->gamma, people.x, people.ahead, pass->n_classes, s->posterior);
    vd top;
    const vd total = mnl_weights(pass->n_classes, s->posterior, s->prior, &top);
    const vd log_total = v_log(total), inverse = 1.0 / total;
    for (int c = 0; c < pass->n_classes; c++) {
        s->prior[c] *= inverse;
        s->posterior[c] = s->posterior[c] - top - log_total;
    }
    for (int k = 0; k < pass->n_membership; k++) s->covariate[k] = term_value(block->terms.terms + k, people.x);
}

/* Adds each class's log-likelihood to `posterior`, and leaves its derivatives in the class's chain. */
static void classes_tasks(const classes_pass *pass, classes_scratch *s, int64_t group, int lane, hf_worker *worker) {
    const hf_classes_job *job = pass->job;
    const int64_t first = job->first_tile[group], end = job->first_tile[group + 1];
    const int64_t batch = pass->by_rows ? s->rows.most_tasks : 1;
    const int64_t ahead = end - first > batch ? batch : (end - first) * job->step;
    for (int c = 0; c < pass->n_classes; c++) chain_clear(s->within + c);
    for (int64_t tile = first; tile < end; tile += batch) {
        if (pass->by_rows) {
            s->rows.n_tasks = (int)(end - tile < batch ? end - tile : batch);
            logit_rows_add(&s->rows, s->within, pass->n_classes, tile, lane, ahead, s->posterior);
        } else {
            const case_vector tasks = cases_at(&s->within->tiles, tile, lane, ahead);
            const int64_t at = tile * HF_TILE + lane;
            const vd chosen = v_load_ints(job->tasks.chosen + at), count = v_load(job->tasks.weight + at);
            for (int c = 0; c < pass->n_classes; c++)
                s->posterior[c] += chain_add(s->within + c, &tasks, chosen, count, job->order);
        }
        if (hf_stopped(worker, (double)batch * pass->task_cost)) break;
    }
    for (int c = 0; c < pass->n_classes; c++) chain_flush(s->within + c);
}

static void classes_score(const classes_pass *pass, classes_scratch *s) {
    const hf_term *terms = pass->job->membership.terms.terms;
    vd *score = s->score;
    for (int c = 0; c < pass->n_classes; c++)
        for (int k = 0; k < pass->n_within; k++) *score++ = s->posterior[c] * s->within[c].gradient[k];
    for (int k = 0; k < pass->n_membership; k++)
        *score++ = s->covariate[k] * (s->posterior[terms[k].index] - s->prior[terms[k].index]);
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

/* Adds weight * the covariance of the membership's variables when the class has probabilities `p`. */
static void classes_add_covariance(const classes_pass *pass, classes_scratch *s, vd weight, const vd *p) {
    const hf_term *terms = pass->job->membership.terms.terms;
    const int base = pass->n_classes * pass->n_within;
    for (int k = 0; k < pass->n_membership; k++) {
        const vd factor = weight * s->covariate[k] * p[terms[k].index];
        vd *to = s->hessian + hessian_at(base, base + k);
        for (int m = 0; m <= k; m++)
            to[m * PANEL] +=
                factor * s->covariate[m] * ((double)(terms[m].index == terms[k].index) - p[terms[m].index]);
    }
}

/* Adds the posterior covariance of the gradient given the class. */
static void classes_add_missing_information(const classes_pass *pass, classes_scratch *s, vd weight) {
    const hf_term *terms = pass->job->membership.terms.terms;
    const int n = pass->n_within, base = pass->n_classes * n;
    for (int c = 0; c < pass->n_classes; c++) {
        const vd share = s->posterior[c], *own = s->score + c * n;
        for (int k = 0; k < n; k++) {
            add_to_column(s->hessian, 0, c * n, c * n + k, -weight * own[k], s->score);
            add_to_column(s->hessian, c * n, k + 1, c * n + k, weight * (1.0 - share) * s->within[c].gradient[k], own);
        }
        for (int k = 0; k < pass->n_membership; k++) {
            const vd deviation = s->covariate[k] * ((double)(terms[k].index == c) - s->posterior[terms[k].index]);
            add_to_column(s->hessian, c * n, n, base + k, weight * deviation, own);
        }
    }
    classes_add_covariance(pass, s, weight, s->posterior);
}

/* Returns the weighted log-likelihood of LANES people, and adds their derivatives to the scratch. */
static vd classes_people(const classes_pass *pass, classes_scratch *s, int64_t group, int lane, hf_worker *worker) {
    const hf_classes_job *job = pass->job;
    const int64_t at = group * HF_TILE + lane, stride = job->membership.n_tiles * HF_TILE;
    const vd weight = v_load(job->membership.weight + at);
    classes_prior(pass, s, group, lane);
    classes_tasks(pass, s, group, lane, worker);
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
        classes_add_covariance(pass, s, -weight, s->prior);
        if (job->observed) classes_add_missing_information(pass, s, weight);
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
    for (int k = 0; k <= pass->n_membership; k++) s.gamma[k] = v_set(job->membership_coefficients[k]);
    v_clear(s.gradient, pass->n_parameters);
    if (job->order > 1) v_clear(s.hessian, hessian_size(pass->n_parameters));
    vd value = v_zero();
    for (int64_t item = first; item < last && !hf_stopped(worker, 0); item++)
        for (int lane = 0; lane < HF_TILE; lane += LANES)
            value += classes_people(pass, &s, item * job->step, lane, worker);
    sums[0] = v_sum(value);
    reduce_derivatives(pass->n_parameters, job->order, s.gradient, s.hessian, sums);
}

static hf_status classes_run(const hf_classes_job *job, const hf_run *run, double *sums) {
    const int n_classes = job->membership.kernel.n_alternatives, n_within = job->tasks.terms.n_coefficients;
    const int n_membership = job->membership.terms.n_coefficients;
    const int64_t n_groups = job->membership.n_tiles;
    classes_pass pass = {
        .job = job,
        .kernels = calloc((size_t)n_classes, sizeof(open_kernel)),
        .n_classes = n_classes,
        .n_within = n_within,
        .n_membership = n_membership,
        .n_parameters = n_classes * n_within + n_membership,
        .by_rows = logit_rows_suit(&job->tasks),
        .task_cost = 0,
    };
    if (!pass.kernels) return HF_NO_MEMORY;
    hf_status status = HF_OK;
    for (int c = 0; c < n_classes && status == HF_OK; c++)
        status = open_block_kernel(pass.kernels + c, &job->tasks, job->coefficients + c * (n_within + 1));
    if (status == HF_OK) {
        hf_arena measure = {NULL, 0};
        classes_scratch s;
        classes_lay_out(&s, &measure, &pass);
        pass.task_cost = n_classes * (pass.by_rows ? logit_rows_cost(&job->tasks, job->order)
                                                   : chain_cost(&job->tasks, pass.kernels, job->order));
        const int64_t n_sums = hf_sums_size(pass.n_parameters, job->order);
        const double tasks_each = (double)job->tasks.n_tiles / (double)(n_groups ? n_groups : 1);
        const hf_work work = {
            .chunk = classes_chunk,
            .job = &pass,
            .n_items = (n_groups + job->step - 1) / job->step,
            .item_cost = tasks_each * pass.task_cost + 2.0 * (double)n_sums,
            .scratch_bytes = measure.used,
            .n_sums = n_sums,
        };
        status = hf_run_work(run, &work, sums);
    }
    for (int c = 0; c < n_classes; c++) kernel_close(pass.kernels + c);
    free(pass.kernels);
    return status;
}
