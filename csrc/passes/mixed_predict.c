/* Predictions, their totals and coefficient moments of a mixed model: means over a person's draws, which count equally
   or by the likelihood of that person's choices in the evidence. */

typedef struct {
    const hf_mixed_predict_job *job;
    hf_mixture mixture; /* the job's, with the evidence's draws */
    open_kernel kernel, evidence_kernel;
    person_form evidence_form;
    anchored_mixture anchor;
    int n_parameters;
    double task_cost;
} mixed_predict_pass;

typedef struct {
    predictor predictor;
    person person, witness; /* the second has the evidence */
    chain witness_chain;
    proposer proposer;
    vg *weight; /* by group of draws */
    totals totals;
    double *tangent_x;
} mixed_predict_scratch;

INLINE int64_t count_groups(const hf_draws *draws) { return (draws->n_draws + GROUP_DRAWS - 1) / GROUP_DRAWS; }

static void mixed_predict_lay_out(mixed_predict_scratch *s, hf_arena *arena, const mixed_predict_pass *pass) {
    const hf_mixture *mixture = &pass->mixture, *evidence = pass->job->evidence;
    const hf_tally *tally = pass->job->tally;
    predictor_lay_out(&s->predictor, arena, &mixture->tasks, &pass->kernel, pass->n_parameters);
    person_lay_out(&s->person, arena, mixture, (person_form){0, 1, count_random(mixture)}, &s->predictor.chain, 0);
    if (evidence) {
        chain_lay_out(&s->witness_chain, arena, &evidence->tasks, &pass->evidence_kernel, 0);
        person_lay_out(&s->witness, arena, evidence, pass->evidence_form, &s->witness_chain, 0);
    }
    if (is_adaptive(mixture)) proposer_lay_out(&s->proposer, arena, &pass->anchor);
    s->weight = take_groups(arena, count_groups(&mixture->draws));
    if (!tally) return;
    totals_lay_out(&s->totals, arena, &s->predictor, tally, pass->n_parameters);
    const size_t n_columns = tally->tangent ? (size_t)tally->tangent->n_columns : 0;
    s->tangent_x = hf_take(arena, (size_t)mixture->most_tasks * n_columns * HF_TILE, sizeof(double));
}

/* To the totals, a coefficient is a composite, whose traits are its derivatives in its mean and its loadings. */
static void set_drawn_traits(composer *m, const tastes *drawn, int b) {
    const hf_mixture *mixture = drawn->mixture;
    const int n = mixture->tasks.terms.n_coefficients;
    for (int k = 0; k < n; k++)
        m->value[k] = is_transformed(mixture, k) ? drawn->slope[drawn->place[k]].at[b] : v_set(1);
    for (int l = 0; l < mixture->n_loadings; l++) {
        m->composite[n + l] = mixture->loaded[l];
        m->value[n + l] = m->value[mixture->loaded[l]] * drawn->z[mixture->dimension[l]].at[b];
    }
}

/* Fills the draws' weights, which sum to 1. */
static void weigh_draws(const mixed_predict_pass *pass, mixed_predict_scratch *s, int64_t source, hf_worker *worker) {
    const hf_draws *draws = &pass->mixture.draws;
    const int64_t n_groups = count_groups(draws);
    person *p = &s->witness;
    if (!pass->job->evidence) {
        const vd each = v_set(1 / (double)draws->n_draws);
        for (int64_t g = 0; g < n_groups; g++)
            EACH(b) s->weight[g].at[b] = v_keep(live_draws(draws, g * GROUP_DRAWS + b * LANES), each);
        return;
    }
    vd top = v_set(-DBL_MAX), mass = v_zero();
    person_select(p, source, source);
    if (is_adaptive(&pass->mixture)) s->person.tastes.proposal = p->tastes.proposal = propose(&s->proposer, source);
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

static void add_task_predictions(const hf_prediction *out, mixed_predict_scratch *s, int64_t t, vd weight) {
    const int n = s->person.mixture->tasks.kernel.n_alternatives;
    const int64_t row = s->person.first_task + t;
    const case_vector task = person_task(&s->person, t);
    const vd logsum = predict_cases(&s->predictor, &task, 0, NULL);
    if (out->logsum) out->logsum[row] += v_sum(weight * logsum);
    for (int j = 0; out->probability && j < n; j++)
        out->probability[row * n + j] += v_sum(weight * s->predictor.probability[j]);
}

/* Adds one vector of draws, whose coefficients the chain holds, for each of the person's tasks. */
static void add_drawn_totals(mixed_predict_scratch *s, int b, vd weight, double *sums) {
    const person *p = &s->person;
    totals *totals = &s->totals;
    const hf_tally *tally = totals->tally.spec;
    const int64_t size = tally->tangent ? (int64_t)tally->tangent->n_columns * HF_TILE : 0;
    if (tally->order) set_drawn_traits(&s->predictor.composer, &p->tastes, b);
    if (tally->tangent) {
        memcpy(totals->tangent.coefficient, p->chain->coefficient,
               (size_t)(p->chain->block->terms.n_coefficients + 1) * sizeof(vd));
        if (tally->order) set_drawn_traits(&totals->tangent.composer, &p->tastes, b);
    }
    for (int64_t t = 0; t < p->n_tasks; t++) {
        const case_vector task = person_task(p, t);
        const int64_t at = p->first_task + t;
        for (int m = 0; m < tally->n_weights; m++)
            totals->tally.weight[m] = weight * tally->weight[m * tally->n_cases + at];
        tally_place(&totals->tally, task.x, v_set(tally->group ? tally->group[at] : 0), sums);
        totals_add(totals, &task, s->tangent_x + t * size);
    }
}

static void mixed_predict_person(const mixed_predict_pass *pass, mixed_predict_scratch *s, int64_t who,
                                 hf_worker *worker, double *sums) {
    const hf_mixed_predict_job *job = pass->job;
    const hf_mixture *mixture = &pass->mixture;
    const hf_block *tangent = job->tally ? job->tally->tangent : NULL;
    const int n = mixture->tasks.terms.n_coefficients, by_task = job->out.probability || job->out.logsum;
    person *p = &s->person;
    const int64_t source = job->source ? job->source[who] : who;
    if (source < 0) return;
    person_select(p, who, source);
    weigh_draws(pass, s, source, worker);
    person_load_tiles(p);
    for (int64_t t = 0; tangent && t < p->n_tasks; t++)
        broadcast_columns(&s->totals.tangent.tiles, p->first_task + t, s->tangent_x + t * tangent->n_columns * HF_TILE);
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
            for (int64_t t = 0; by_task && t < p->n_tasks; t++) add_task_predictions(&job->out, s, t, weight);
            if (job->tally) add_drawn_totals(s, b, weight, sums);
        }
    }
}

static void mixed_predict_chunk(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    const mixed_predict_pass *pass = shared;
    hf_arena arena = {worker->scratch, 0};
    mixed_predict_scratch s;
    mixed_predict_lay_out(&s, &arena, pass);
    person_prepare(&s.person);
    if (pass->job->evidence) person_prepare(&s.witness);
    if (is_adaptive(&pass->mixture)) person_prepare(&s.proposer.person);
    for (int64_t who = first; who < last && !hf_stopped(worker, 0); who++)
        mixed_predict_person(pass, &s, who, worker, sums);
    if (pass->job->tally) tally_flush(&s.totals.tally);
}

static hf_status mixed_predict_run(const hf_mixed_predict_job *job, const hf_run *run, double *sums) {
    const hf_mixture *mixture = &job->mixture;
    mixed_predict_pass pass = {
        .job = job, .mixture = *mixture, .n_parameters = mixture->tasks.terms.n_coefficients + mixture->n_loadings};
    hf_status status = open_block_kernel(&pass.kernel, &mixture->tasks, mixture->means);
    if (job->evidence) {
        pass.mixture.draws = job->evidence->draws, pass.evidence_form = choose_form(job->evidence, 0, 1);
        if (status == HF_OK) status = open_block_kernel(&pass.evidence_kernel, &job->evidence->tasks, mixture->means);
        if (status == HF_OK) status = anchor_open(&pass.anchor, job->evidence);
    }
    if (status == HF_OK) {
        hf_arena measure = {NULL, 0};
        mixed_predict_scratch s;
        mixed_predict_lay_out(&s, &measure, &pass);
        pass.task_cost = job->tally ? totals_cost(&mixture->tasks, &pass.kernel, job->tally)
                                    : chain_cost(&mixture->tasks, &pass.kernel, 1);
        const hf_work work = {
            .chunk = mixed_predict_chunk,
            .job = &pass,
            .n_items = mixture->n_people,
            .item_cost = person_cost(&pass.mixture, pass.task_cost),
            .scratch_bytes = measure.used,
            .n_sums = job->tally ? hf_tally_size(job->tally, pass.n_parameters) : 0,
        };
        status = hf_run_work(run, &work, sums);
    }
    kernel_close(&pass.kernel);
    kernel_close(&pass.evidence_kernel);
    kernel_close(&pass.anchor.kernel);
    return status;
}
