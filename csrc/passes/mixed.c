/* The simulated log-likelihood of a mixed model. A person's draws stream past once: their likelihoods are summed
   relative to the largest so far, so that thousands of tasks do not underflow. */

/* Draws with less weight than this, beside one of at least 1, change no bit of a derivative. */
#define NEGLIGIBLE_WEIGHT 1e-30

typedef struct {
    const hf_mixed_job *job;
    open_kernel kernel;
    person_form form;
    anchored_mixture anchor;
    int n_parameters;
} mixed_pass;

typedef struct {
    chain chain;
    person person;
    proposer proposer;
    mixing_parameters mixing;
    nonrandom_part nonrandom;
    int has_nonrandom;
    vg *loading_slope; /* by loading: the derivative of the draws' log-likelihood */
    vd *own;           /* the person's sums: the gradient, the Hessian's triangle, then the nonrandom part's */
    double *totals;    /* the first two, over the lanes */
} mixed_scratch;

static void mixed_lay_out(mixed_scratch *s, hf_arena *arena, const mixed_pass *pass) {
    const hf_mixture *mixture = &pass->job->mixture;
    const int order = pass->job->order;
    const int64_t n_sums = hf_sums_size(pass->n_parameters, order) - 1;
    int64_t n_nonrandom_sums = 0;
    chain_lay_out(&s->chain, arena, &mixture->tasks, &pass->kernel, pass->form.fused ? 0 : order);
    person_lay_out(&s->person, arena, mixture, pass->form, &s->chain, order);
    if (is_adaptive(mixture)) proposer_lay_out(&s->proposer, arena, &pass->anchor);
    s->mixing.n = pass->form.n_varying + mixture->n_loadings;
    s->mixing.place = hf_take(arena, (size_t)s->mixing.n, sizeof(int32_t));
    s->mixing.parameter = hf_take(arena, (size_t)s->mixing.n, sizeof(int32_t));
    s->mixing.jacobian = take_groups(arena, s->mixing.n);
    s->has_nonrandom = order > 1 && pass->form.n_varying < mixture->tasks.terms.n_coefficients;
    if (pass->form.fused && order > 1) {
        nonrandom_lay_out(&s->nonrandom, arena, &s->person.logit, &s->mixing);
        n_nonrandom_sums =
            mixture->most_tasks * nonrandom_sums_size(&s->nonrandom, mixture->tasks.kernel.n_alternatives - 1);
    }
    s->loading_slope = take_groups(arena, mixture->n_loadings);
    s->own = take_vectors(arena, n_sums + n_nonrandom_sums);
    s->totals = hf_take(arena, (size_t)n_sums, sizeof(double));
}

static void mixed_prepare(mixed_scratch *s, const mixed_pass *pass) {
    const hf_mixture *mixture = &pass->job->mixture;
    const tastes *drawn = &s->person.tastes;
    person_prepare(&s->person);
    if (is_adaptive(mixture)) person_prepare(&s->proposer.person);
    for (int a = 0; a < s->mixing.n; a++) {
        const int l = a - drawn->n_varying;
        s->mixing.place[a] = l < 0 ? a : drawn->place[mixture->loaded[l]];
        s->mixing.parameter[a] = l < 0 ? drawn->varying[a] : mixture->tasks.terms.n_coefficients + l;
    }
    if (pass->form.fused && pass->job->order > 1) nonrandom_prepare(&s->nonrandom);
}

static void set_jacobian(mixing_parameters *m, const tastes *drawn, const vg *weight) {
    const hf_mixture *mixture = drawn->mixture;
    const int q = drawn->n_varying;
    for (int v = 0; v < q; v++)
        m->jacobian[v] = is_transformed(mixture, drawn->varying[v]) ? g_times(weight, drawn->slope + v) : *weight;
    for (int a = q; a < m->n; a++)
        m->jacobian[a] = g_times(m->jacobian + m->place[a], drawn->z + mixture->dimension[a - q]);
}

/* The likelihood's second derivative, over the likelihood, is the log's plus the gradient's outer product. */
static void add_second_derivatives(const mixed_scratch *s, const vg *weight, vd *restrict sum) {
    const tastes *drawn = &s->person.tastes;
    const hf_mixture *mixture = drawn->mixture;
    const int n = mixture->tasks.terms.n_coefficients;
    const int32_t *place = drawn->place;
    const vg *gradient = drawn->gradient;
    vg *restrict second = drawn->hessian;
    for (int k = 0; k < n; k++) {
        const vg slope = gradient[k], weighted = g_times(weight, &slope);
        for (int l = 0; l <= k; l++, sum++) {
            if (place[k] < 0 || place[l] < 0) {
                g_add_products(sum, &weighted, gradient + l);
                continue;
            }
            EACH(b) second->at[b] += slope.at[b] * gradient[l].at[b];
            g_add_products(sum, weight, second++);
        }
    }
    second = drawn->hessian;
    for (int l = 0; l < mixture->n_loadings; l++) {
        const int v = place[mixture->loaded[l]];
        const vg weighted_z = g_times(weight, drawn->z + mixture->dimension[l]);
        const vg weighted = g_times(weight, s->loading_slope + l);
        for (int k = 0; k < n; k++, sum++) {
            if (place[k] < 0) g_add_products(sum, &weighted, gradient + k);
            else g_add_products(sum, &weighted_z, second + triangle_at(v, place[k]));
        }
        for (int m = 0; m <= l; m++, sum++) {
            const vg both = g_times(&weighted_z, drawn->z + mixture->dimension[m]);
            g_add_products(sum, &both, second + triangle_at(v, place[mixture->loaded[m]]));
        }
    }
}

/* Adds the derivatives of a group of draws' likelihoods, `weight`, to the person's sums. */
static void mixed_add_draws(const mixed_pass *pass, mixed_scratch *s, const vg *weight) {
    const hf_mixture *mixture = &pass->job->mixture;
    const int n = mixture->tasks.terms.n_coefficients, order = pass->job->order;
    tastes *drawn = &s->person.tastes;
    if (pass->form.fused) fused_gradient(&s->person.logit);
    if (s->has_nonrandom) {
        set_jacobian(&s->mixing, drawn, weight);
        fused_hessian(&s->nonrandom, weight, s->own + hf_sums_size(pass->n_parameters, 2) - 1);
    } else if (pass->form.fused && order > 1) {
        fused_add_means(&s->person.logit);
    }
    through_transforms(drawn, weight, order);
    for (int k = 0; k < n; k++) g_add_products(s->own + k, weight, drawn->gradient + k);
    for (int l = 0; l < mixture->n_loadings; l++) {
        s->loading_slope[l] = g_times(drawn->gradient + mixture->loaded[l], drawn->z + mixture->dimension[l]);
        g_add_products(s->own + n + l, weight, s->loading_slope + l);
    }
    if (order > 1) add_second_derivatives(s, weight, s->own + pass->n_parameters);
}

/* Adds a person's log-likelihood, and the derivatives that follow from sums over draws of total weight `mass`. */
static void mixed_finish_person(const mixed_pass *pass, mixed_scratch *s, int64_t who, double value, double mass,
                                double *sums) {
    const hf_mixed_job *job = pass->job;
    const int n = job->order > 0 ? pass->n_parameters : 0;
    const int64_t n_sums = hf_sums_size(n, job->order) - 1;
    const double weight = job->mixture.person_weight[who], per_mass = 1 / mass;
    double *score = s->totals, *second = s->totals + n;
    for (int64_t i = 0; i < n_sums; i++) s->totals[i] = v_sum(s->own[i]);
    if (s->has_nonrandom) nonrandom_finish(&s->nonrandom, s->own + n_sums, second);
    for (int64_t i = 0; i < n_sums; i++) s->totals[i] *= per_mass;
    for (int k = 0; job->order > 1 && k < n; k++)
        for (int l = 0; l <= k; l++) *second++ -= score[k] * score[l];
    if (job->each) job->each[who] = value;
    for (int64_t i = 0; job->each && i < n_sums; i++) job->each[(i + 1) * job->mixture.n_people + who] = s->totals[i];
    if (weight == 0) return;
    *sums++ += weight * value;
    for (int64_t i = 0; i < n_sums; i++) sums[i] += weight * s->totals[i];
}

static void mixed_person(const mixed_pass *pass, mixed_scratch *s, int64_t who, hf_worker *worker, double *sums) {
    const int64_t n_draws = pass->job->mixture.draws.n_draws;
    const int order = pass->job->order;
    person *p = &s->person;
    person_select(p, who, who);
    if (is_adaptive(p->mixture)) p->tastes.proposal = propose(&s->proposer, who);
    person_load_choices(p);
    int64_t n_own = hf_sums_size(pass->n_parameters, order) - 1;
    for (int64_t t = 0; s->has_nonrandom && t < p->n_tasks; t++)
        n_own += nonrandom_sums_size(&s->nonrandom, p->logit.size[t]);
    v_clear(s->own, n_own);
    double top = -DBL_MAX;
    vd mass = v_zero(), normal_mass = v_zero();
    for (int64_t first = 0; first < n_draws; first += GROUP_DRAWS) {
        if (hf_stopped(worker, GROUP * p->task_cost * (double)p->n_tasks)) return;
        vg weight;
        person_likelihood(p, first, order, &weight);
        for (int b = 0; p->tastes.proposal && b < GROUP; b++) normal_mass += p->tastes.normal_weight.at[b];
        /* The reference moves only when weights would pass e^30, since moving it touches every sum. */
        if (m_any(v_less(v_set(top + 30), g_largest(&weight)))) {
            const double higher = v_largest(g_largest(&weight)), shrink = first ? exp(top - higher) : 0;
            for (int64_t i = 0; first && i < n_own; i++) s->own[i] *= shrink;
            mass *= shrink;
            top = higher;
        }
        EACH(b) weight.at[b] -= top;
        v_exp_each(GROUP, weight.at);
        EACH(b) mass += weight.at[b];
        if (order > 0 && m_any(v_less(v_set(NEGLIGIBLE_WEIGHT), g_largest(&weight)))) mixed_add_draws(pass, s, &weight);
    }
    /* Dividing by what the same draws give for a normal density makes a normal posterior exact. */
    const double unit = p->tastes.proposal ? v_sum(normal_mass) : (double)n_draws;
    mixed_finish_person(pass, s, who, top + log(v_sum(mass) / unit), v_sum(mass), sums);
}

static void mixed_chunk(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    const mixed_pass *pass = shared;
    hf_arena arena = {worker->scratch, 0};
    mixed_scratch s;
    mixed_lay_out(&s, &arena, pass);
    mixed_prepare(&s, pass);
    for (int64_t item = first; item < last && !hf_stopped(worker, 0); item++)
        mixed_person(pass, &s, item * pass->job->step, worker, sums);
}

/* The cost of an average person, if a task costs `task_cost` for each vector of draws. */
static double person_cost(const hf_mixture *mixture, double task_cost) {
    const int64_t n_tasks = mixture->first_task[mixture->n_people] - mixture->first_task[0];
    const double vectors = (double)mixture->draws.n_draws / HF_TILE + GROUP * (is_adaptive(mixture) ? 6 : 1);
    return ((double)n_tasks / (double)(mixture->n_people + 1) + 1) * task_cost * vectors;
}

static hf_status mixed_run(const hf_mixed_job *job, const hf_run *run, double *sums) {
    const hf_mixture *mixture = &job->mixture;
    mixed_pass pass = {.job = job,
                       .form = choose_form(mixture, job->order, 0),
                       .n_parameters = mixture->tasks.terms.n_coefficients + mixture->n_loadings};
    hf_status status = open_block_kernel(&pass.kernel, &mixture->tasks, mixture->means);
    if (status == HF_OK) status = anchor_open(&pass.anchor, mixture);
    if (status == HF_OK) {
        hf_arena measure = {NULL, 0};
        mixed_scratch s;
        mixed_lay_out(&s, &measure, &pass);
        const hf_work work = {
            .chunk = mixed_chunk,
            .job = &pass,
            .n_items = (mixture->n_people + job->step - 1) / job->step,
            .item_cost = person_cost(mixture, s.person.task_cost),
            .scratch_bytes = measure.used,
            .n_sums = hf_sums_size(pass.n_parameters, job->order),
        };
        status = hf_run_work(run, &work, sums);
    }
    kernel_close(&pass.kernel);
    kernel_close(&pass.anchor.kernel);
    return status;
}
