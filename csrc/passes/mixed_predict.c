/* Predictions and coefficient moments of a mixed model: means over a person's draws, which count equally or
   by the likelihood of that person's choices. */

typedef struct {
    const hf_mixed_predict_job *job;
    open_kernel kernel;
    person_form form;
    double task_cost;
} mixed_predict_pass;

typedef struct {
    predictor predictor;
    person person;
    vg *weight; /* by group of draws */
    double *tangent_x;
} mixed_predict_scratch;

INLINE int64_t count_groups(const hf_draws *draws) { return (draws->n_draws + GROUP_DRAWS - 1) / GROUP_DRAWS; }

static void mixed_predict_lay_out(mixed_predict_scratch *s, hf_arena *arena, const mixed_predict_pass *pass) {
    const hf_mixture *mixture = &pass->job->mixture;
    predictor_lay_out(&s->predictor, arena, &mixture->tasks, &pass->kernel);
    person_lay_out(&s->person, arena, mixture, pass->form, &s->predictor.chain, 0, 1);
    s->weight = take_groups(arena, count_groups(&mixture->draws));
    s->tangent_x =
        hf_take(arena, (size_t)(mixture->most_tasks * pass->job->tangent.n_columns) * HF_TILE, sizeof(double));
}

/* Fills the draws' weights, which sum to 1. */
static void weigh_draws(const mixed_predict_pass *pass, mixed_predict_scratch *s, hf_worker *worker) {
    const hf_draws *draws = &pass->job->mixture.draws;
    const int64_t n_groups = count_groups(draws);
    person *p = &s->person;
    if (!pass->job->conditional) {
        const vd each = v_set(1 / (double)draws->n_draws);
        for (int64_t g = 0; g < n_groups; g++)
            EACH(b) s->weight[g].at[b] = v_keep(live_draws(draws, g * GROUP_DRAWS + b * LANES), each);
        return;
    }
    vd top = v_set(-DBL_MAX), mass = v_zero();
    person_load_choices(p);
    for (int64_t g = 0; g < n_groups; g++) {
        if (hf_stopped(worker, GROUP * p->task_cost * (double)p->n_tasks)) return;
        person_likelihood(p, g * GROUP_DRAWS, 0, s->weight + g);
        top = v_max(top, g_largest(s->weight + g));
    }
    const double largest = v_largest(top);
    for (int64_t g = 0; g < n_groups; g++)
        for (int b = 0; b < GROUP; b++) mass += s->weight[g].at[b] = v_exp(s->weight[g].at[b] - largest);
    const double total = v_sum(mass);
    for (int64_t g = 0; g < n_groups; g++)
        EACH(b) s->weight[g].at[b] /= total;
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

static void mixed_predict_person(const mixed_predict_pass *pass, mixed_predict_scratch *s, int64_t who,
                                 hf_worker *worker) {
    const hf_mixed_predict_job *job = pass->job;
    const hf_mixture *mixture = &job->mixture;
    const hf_tangent *tangent = &job->tangent;
    const int n = mixture->tasks.terms.n_coefficients;
    person *p = &s->person;
    person_select(p, who);
    weigh_draws(pass, s, worker);
    person_load_tiles(p);
    for (int64_t t = 0; tangent->x && t < p->n_tasks; t++)
        broadcast_columns(tangent->x, tangent->n_columns, p->first_task + t,
                          s->tangent_x + t * tangent->n_columns * HF_TILE);
    for (int64_t g = 0; g < count_groups(&mixture->draws); g++) {
        if (hf_stopped(worker, GROUP * pass->task_cost * (double)p->n_tasks)) return;
        tastes_draw(&p->tastes, g * GROUP_DRAWS);
        for (int b = 0; b < live_vectors(&p->tastes); b++) {
            const vd weight = s->weight[g].at[b], *coefficient = p->chain->coefficient;
            tastes_to_chain(&p->tastes, b, p->chain);
            for (int k = 0; job->moments && k < n; k++) {
                job->moments[(who * n + k) * 2] += v_sum(weight * coefficient[k]);
                job->moments[(who * n + k) * 2 + 1] += v_sum(weight * coefficient[k] * coefficient[k]);
            }
            for (int64_t t = 0; job->out.probability && t < p->n_tasks; t++) add_task_predictions(job, s, t, weight);
        }
    }
}

static void mixed_predict_chunk(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    hf_arena arena = {worker->scratch, 0};
    mixed_predict_scratch s;
    (void)sums;
    mixed_predict_lay_out(&s, &arena, shared);
    person_prepare(&s.person);
    for (int64_t who = first; who < last && !hf_stopped(worker, 0); who++)
        mixed_predict_person(shared, &s, who, worker);
}

static hf_status mixed_predict_run(const hf_mixed_predict_job *job, const hf_run *run) {
    const hf_mixture *mixture = &job->mixture;
    mixed_predict_pass pass = {.job = job, .form = choose_form(mixture, 0)};
    hf_status status = open_block_kernel(&pass.kernel, &mixture->tasks, mixture->means);
    if (status == HF_OK) {
        hf_arena measure = {NULL, 0};
        mixed_predict_scratch s;
        mixed_predict_lay_out(&s, &measure, &pass);
        pass.task_cost = predictor_cost(&mixture->tasks, &pass.kernel, &job->tangent);
        const hf_work work = {
            .chunk = mixed_predict_chunk,
            .job = &pass,
            .n_items = mixture->n_people,
            .item_cost = person_cost(mixture, pass.task_cost),
            .scratch_bytes = measure.used,
            .n_sums = 0,
        };
        status = hf_run_work(run, &work, NULL);
    }
    kernel_close(&pass.kernel);
    return status;
}
