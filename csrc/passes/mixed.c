/* The simulated log-likelihood of a mixed model. A person's draws stream past once: their likelihoods are summed
   relative to the largest so far, so that thousands of tasks do not underflow. */

typedef struct {
    const hf_mixed_job *job;
    open_kernel kernel;
    int n_parameters;
} mixed_pass;

typedef struct {
    chain chain;
    person person;
    vu *shift;
    vd *z;
    vd *z_of;      /* by loading: its draw */
    vd *curved;    /* coefficients x coefficients: the second derivative of the likelihood, over the likelihood */
    vd *own;       /* the person's sums: the gradient, then the Hessian's triangle */
    double *score; /* the person's gradient */
} mixed_scratch;

static void mixed_lay_out(mixed_scratch *s, hf_arena *arena, const mixed_pass *pass) {
    const hf_mixture *mixture = &pass->job->mixture;
    const int64_t n = mixture->tasks.terms.n_coefficients;
    chain_lay_out(&s->chain, arena, &mixture->tasks, &pass->kernel, pass->job->order);
    person_lay_out(&s->person, arena, mixture, &s->chain, can_fuse(mixture));
    s->shift = hf_take(arena, (size_t)mixture->draws.n_dimensions, sizeof(vu));
    s->z = take_vectors(arena, mixture->draws.n_dimensions);
    s->z_of = take_vectors(arena, mixture->n_loadings);
    s->curved = take_vectors(arena, pass->job->order > 1 ? n * n : 0);
    s->own = take_vectors(arena, hf_sums_size(pass->n_parameters, pass->job->order));
    s->score = hf_take(arena, (size_t)pass->n_parameters, sizeof(double));
}

/* Moves the chain's derivatives from each lognormal coefficient to the argument of its exp. */
static void through_exponentials(const hf_mixture *mixture, chain *c) {
    const int n = mixture->tasks.terms.n_coefficients;
    for (int k = 0; k < n; k++) {
        if (!mixture->sign[k]) continue;
        const vd slope = c->coefficient[k];
        c->gradient[k] *= slope;
        if (c->order < 2) continue;
        for (int l = 0; l < n; l++) c->hessian[l < k ? hessian_at(l, k) : hessian_at(k, l)] *= slope;
        c->hessian[hessian_at(k, k)] = c->hessian[hessian_at(k, k)] * slope + c->gradient[k];
    }
}

/* Adds the derivatives of LANES draws' likelihoods, `weight`, to the person's sums. */
static void mixed_add_draws(const mixed_pass *pass, mixed_scratch *s, vd weight) {
    const hf_mixture *mixture = &pass->job->mixture;
    const int n = mixture->tasks.terms.n_coefficients, n_loadings = mixture->n_loadings;
    const vm counts = v_less(v_zero(), weight); /* a draw of no weight may have overflowed */
    const int32_t *loaded = mixture->loaded;
    vd *restrict slope = s->chain.gradient, *restrict z = s->z_of, *restrict sum = s->own;
    through_exponentials(mixture, &s->chain);
    for (int l = 0; l < n_loadings; l++) z[l] = s->z[mixture->dimension[l]];
    for (int k = 0; k < n; k++) {
        slope[k] = v_keep(counts, slope[k]);
        *sum++ += weight * slope[k];
    }
    for (int l = 0; l < n_loadings; l++) *sum++ += weight * slope[loaded[l]] * z[l];
    if (pass->job->order < 2) return;
    vd *restrict curved = s->curved;
    for (int k = 0; k < n; k++) {
        const vd *column = s->chain.hessian + hessian_at(0, k);
        for (int l = 0; l <= k; l++)
            *sum++ += curved[k * n + l] = curved[l * n + k] =
                weight * (v_keep(counts, column[l * PANEL]) + slope[k] * slope[l]);
    }
    for (int l = 0; l < n_loadings; l++) {
        const vd *row = curved + loaded[l] * n;
        const vd draw = z[l];
        for (int k = 0; k < n; k++) *sum++ += draw * row[k];
        for (int m = 0; m <= l; m++) *sum++ += draw * z[m] * row[loaded[m]];
    }
}

static void mixed_person(const mixed_pass *pass, mixed_scratch *s, int64_t who, hf_worker *worker, double *sums) {
    const hf_mixed_job *job = pass->job;
    const hf_mixture *mixture = &job->mixture;
    const hf_draws *draws = &mixture->draws;
    const int n = pass->n_parameters;
    const int64_t n_own = hf_sums_size(n, job->order) - 1;
    person_load(&s->person, who);
    draw_shifts(draws, who, s->shift);
    v_clear(s->own, n_own);
    double top = -DBL_MAX;
    vd mass = v_zero();
    for (int64_t first = 0; first < draws->n_draws; first += LANES) {
        if (hf_stopped(worker, s->person.task_cost * (double)s->person.n_tasks)) return;
        standard_draws(draws, who, s->shift, first, s->z);
        drawn_coefficients(mixture, s->z, s->chain.coefficient);
        const vd value = v_select(live_draws(draws, first), person_likelihood(&s->person, job->order), v_set(-INFINITY));
        /* The reference moves only when weights would pass e^30, since moving it touches every sum. */
        if (m_any(v_less(v_set(top + 30), value))) {
            const double higher = v_largest(value), shrink = exp(top - higher);
            for (int64_t i = 0; i < n_own; i++) s->own[i] *= shrink;
            mass *= shrink;
            top = higher;
        }
        const vd weight = v_exp(value - top);
        mass += weight;
        if (job->order > 0) mixed_add_draws(pass, s, weight);
    }
    const double total = v_sum(mass), value = top + log(total / (double)draws->n_draws);
    const double weight = mixture->person_weight[who];
    if (job->each) job->each[who] = value;
    for (int k = 0; job->order > 0 && k < n; k++) {
        s->score[k] = v_sum(s->own[k]) / total;
        if (job->each) job->each[(k + 1) * mixture->n_people + who] = s->score[k];
    }
    if (weight == 0) return;
    *sums++ += weight * value;
    for (int k = 0; job->order > 0 && k < n; k++) *sums++ += weight * s->score[k];
    const vd *second = s->own + n;
    for (int k = 0; job->order > 1 && k < n; k++)
        for (int l = 0; l <= k; l++) *sums++ += weight * (v_sum(*second++) / total - s->score[k] * s->score[l]);
}

static void mixed_chunk(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    const mixed_pass *pass = shared;
    hf_arena arena = {worker->scratch, 0};
    mixed_scratch s;
    mixed_lay_out(&s, &arena, pass);
    for (int64_t item = first; item < last && !hf_stopped(worker, 0); item++)
        mixed_person(pass, &s, item * pass->job->step, worker, sums);
}

/* The cost of an average person, if a task costs `task_cost` for each vector of draws. */
static double person_cost(const hf_mixture *mixture, double task_cost) {
    const double tasks = (double)mixture->first_task[mixture->n_people] / (double)(mixture->n_people + 1);
    return (tasks + 1) * task_cost * (double)mixture->draws.stride / HF_TILE;
}

static hf_status mixed_run(const hf_mixed_job *job, const hf_run *run, double *sums) {
    const hf_mixture *mixture = &job->mixture;
    mixed_pass pass = {.job = job, .n_parameters = mixture->tasks.terms.n_coefficients + mixture->n_loadings};
    hf_status status = open_block_kernel(&pass.kernel, &mixture->tasks, mixture->means);
    if (status == HF_OK) {
        hf_arena measure = {NULL, 0};
        mixed_scratch s;
        mixed_lay_out(&s, &measure, &pass);
        const hf_work work = {mixed_chunk, &pass, (mixture->n_people + job->step - 1) / job->step,
                              person_cost(mixture, s.person.task_cost), measure.used,
                              hf_sums_size(pass.n_parameters, job->order)};
        status = hf_run_work(run, &work, sums);
    }
    kernel_close(&pass.kernel);
    return status;
}
