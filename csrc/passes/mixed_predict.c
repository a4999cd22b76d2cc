/* Predictions and coefficient moments of a mixed model: means over a person's draws, which count equally or
   by the likelihood of that person's choices. */

typedef struct {
    const hf_mixed_predict_job *job;
    open_kernel kernel;
    double task_cost;
} mixed_predict_pass;

typedef struct {
    predictor predictor;
    person person, likelihood; /* the tasks as tiles, and in the quickest form for their likelihood */
    vu *shift;
    vd *z;
    double *weight, *tangent_x;
} mixed_predict_scratch;

static void mixed_predict_lay_out(mixed_predict_scratch *s, hf_arena *arena, const mixed_predict_pass *pass) {
    const hf_mixture *mixture = &pass->job->mixture;
    predictor_lay_out(&s->predictor, arena, &mixture->tasks, &pass->kernel);
    person_lay_out(&s->person, arena, mixture, &s->predictor.chain, 0);
    person_lay_out(&s->likelihood, arena, mixture, &s->predictor.chain, can_fuse(mixture));
    s->shift = hf_take(arena, (size_t)mixture->draws.n_dimensions, sizeof(vu));
    s->z = take_vectors(arena, mixture->draws.n_dimensions);
    s->weight = hf_take(arena, (size_t)mixture->draws.stride, sizeof(double));
    s->tangent_x = hf_take(arena, (size_t)(mixture->most_tasks * pass->job->tangent.n_columns) * HF_TILE, sizeof(double));
}

static void draw_for(const hf_mixture *mixture, mixed_predict_scratch *s, int64_t who, int64_t first) {
    standard_draws(&mixture->draws, who, s->shift, first, s->z);
    drawn_coefficients(mixture, s->z, s->predictor.chain.coefficient);
}

/* Fills the draws' weights, which sum to 1. */
static void weigh_draws(const mixed_predict_pass *pass, mixed_predict_scratch *s, int64_t who, hf_worker *worker) {
    const hf_mixture *mixture = &pass->job->mixture;
    const hf_draws *draws = &mixture->draws;
    vd top = v_set(-DBL_MAX), mass = v_zero();
    if (pass->job->conditional) person_load(&s->likelihood, who);
    for (int64_t first = 0; first < draws->n_draws; first += LANES) {
        vd value = v_zero();
        if (pass->job->conditional && !hf_stopped(worker, pass->task_cost * (double)s->likelihood.n_tasks)) {
            draw_for(mixture, s, who, first);
            value = person_likelihood(&s->likelihood, 0);
        }
        value = v_select(live_draws(draws, first), value, v_set(-INFINITY));
        top = v_max(top, value);
        v_store(s->weight + first, value);
    }
    const double largest = v_largest(top);
    for (int64_t first = 0; first < draws->n_draws; first += LANES) {
        const vd weight = v_exp(v_load(s->weight + first) - largest);
        mass += weight;
        v_store(s->weight + first, weight);
    }
    const double total = v_sum(mass);
    for (int64_t r = 0; r < draws->n_draws; r++) s->weight[r] /= total;
}

static void add_task_predictions(const hf_mixed_predict_job *job, mixed_predict_scratch *s, int64_t t, vd weight) {
    const int n = job->mixture.tasks.kernel.n_alternatives;
    const int64_t row = s->person.first_task + t;
    const case_vector task = person_task(&s->person, t);
    const double *tangent_x = job->tangent.x ? s->tangent_x + t * job->tangent.n_columns * HF_TILE : NULL;
    const vd logsum = predict_cases(&s->predictor, &task, &job->tangent.terms, tangent_x);
    if (job->out.logsum) job->out.logsum[row] += v_sum(weight * logsum);
    for (int j = 0; j < n; j++) {
        job->out.probability[row * n + j] += v_sum(weight * s->predictor.probability[j]);
        if (tangent_x) job->out.response[row * n + j] += v_sum(weight * s->predictor.response[j]);
    }
}

static void mixed_predict_person(const mixed_predict_pass *pass, mixed_predict_scratch *s, int64_t who, hf_worker *worker) {
    const hf_mixed_predict_job *job = pass->job;
    const hf_mixture *mixture = &job->mixture;
    const hf_tangent *tangent = &job->tangent;
    const int n = mixture->tasks.terms.n_coefficients;
    draw_shifts(&mixture->draws, who, s->shift);
    weigh_draws(pass, s, who, worker);
    person_load(&s->person, who);
    for (int64_t t = 0; tangent->x && t < s->person.n_tasks; t++)
        spread_columns(tangent->x, tangent->n_columns, s->person.first_task + t, s->tangent_x + t * tangent->n_columns * HF_TILE);
    for (int64_t first = 0; first < mixture->draws.n_draws; first += LANES) {
        if (hf_stopped(worker, pass->task_cost * (double)s->person.n_tasks)) return;
        const vd weight = v_load(s->weight + first), *coefficient = s->predictor.chain.coefficient;
        draw_for(mixture, s, who, first);
        for (int k = 0; job->moments && k < n; k++) {
            job->moments[(who * n + k) * 2] += v_sum(weight * coefficient[k]);
            job->moments[(who * n + k) * 2 + 1] += v_sum(weight * coefficient[k] * coefficient[k]);
        }
        for (int64_t t = 0; job->out.probability && t < s->person.n_tasks; t++) add_task_predictions(job, s, t, weight);
    }
}

static void mixed_predict_chunk(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    hf_arena arena = {worker->scratch, 0};
    mixed_predict_scratch s;
    (void)sums;
    mixed_predict_lay_out(&s, &arena, shared);
    for (int64_t who = first; who < last && !hf_stopped(worker, 0); who++) mixed_predict_person(shared, &s, who, worker);
}

static hf_status mixed_predict_run(const hf_mixed_predict_job *job, const hf_run *run) {
    const hf_mixture *mixture = &job->mixture;
    mixed_predict_pass pass = {.job = job};
    hf_status status = open_block_kernel(&pass.kernel, &mixture->tasks, mixture->means);
    if (status == HF_OK) {
        hf_arena measure = {NULL, 0};
        mixed_predict_scratch s;
        mixed_predict_lay_out(&s, &measure, &pass);
        pass.task_cost = predictor_cost(&mixture->tasks, &pass.kernel, &job->tangent);
        const hf_work work = {mixed_predict_chunk, &pass, mixture->n_people, person_cost(mixture, pass.task_cost),
                              measure.used, 0};
        status = hf_run_work(run, &work, NULL);
    }
    kernel_close(&pass.kernel);
    return status;
}
