/* One person's tasks, with a draw in each lane: their joint log-likelihood and its derivatives in the coefficients.
   Any kernel goes through the chain. A logit has a fused form, many times as fast. */

/* The most memory, for each thread, that the fused form may need for the person with the most tasks. */
#define MOST_FUSED_BYTES 1e8

/* How a pass treats its people. Where the chain gives derivatives, all coefficients count as varying. */
typedef struct {
    int fused, only_random_vary, n_varying;
} person_form;

typedef struct {
    const hf_mixture *mixture;
    person_form form;
    chain *chain;
    tastes tastes;
    fused_logit logit;
    int64_t first_task, n_tasks;
    double task_cost; /* for a vector of draws */
    /* For the chain: each task as a tile whose lanes are all alike. */
    double *x;
    uint8_t *available;
} person;

static int is_random(const hf_mixture *mixture, int k) {
    int found = mixture->sign[k] != 0;
    for (int l = 0; l < mixture->n_loadings; l++) found |= mixture->loaded[l] == k;
    return found;
}

static int count_random(const hf_mixture *mixture) {
    int count = 0;
    for (int k = 0; k < mixture->tasks.terms.n_coefficients; k++) count += is_random(mixture, k);
    return count;
}

/* With `only_tastes`, no second derivative is wanted but those among the random coefficients. */
static person_form choose_form(const hf_mixture *mixture, int order, int only_tastes) {
    const hf_block *block = &mixture->tasks;
    const int n = block->terms.n_coefficients, size = block->kernel.n_alternatives - 1;
    const person_form chained = {0, 0, n};
    if (block->kernel.kind != HF_MNL || has_program(block)) return chained;
    /* The fused form divides by a scale, and takes it to be the same for every draw. */
    for (int k = 0; k < n; k++)
        if (is_scale(block, k) && (is_random(mixture, k) || !(mixture->means[k] > 0))) return chained;
    int n_random = count_random(mixture), n_utilities = 0;
    for (int k = 0; k < n; k++) n_utilities += !is_scale(block, k);
    /* Keeping the nonrandom coefficients apart has a price for each row, which a few of them do not repay. */
    const int overhead = 2 * n_random + mixture->n_loadings + size / 2 + 4;
    const int only_random = order < 2 || only_tastes || hf_triangle(n_random) + overhead < hf_triangle(n_utilities);
    const int q = only_random ? n_random : n_utilities;
    double row_bytes = 2.0 * sizeof(vg) + 8.0 * (q + (order > 0 ? n : 0));
    if (order > 1) row_bytes += 8.0 * (double)hf_triangle(q) + (q < n ? 2.0 * (double)sizeof(vd) * overhead : 0);
    if (row_bytes * size * (double)mixture->most_tasks > MOST_FUSED_BYTES) return chained;
    return (person_form){1, only_random, q};
}

static void person_lay_out(person *p, hf_arena *arena, const hf_mixture *mixture, person_form form, chain *c,
                           int order) {
    const hf_block *block = &mixture->tasks;
    const size_t tasks = form.fused ? 0 : (size_t)mixture->most_tasks;
    *p = (person){.mixture = mixture, .form = form, .chain = c, .task_cost = chain_cost(block, c->kernel, order)};
    tastes_lay_out(&p->tastes, arena, mixture, form.n_varying, order);
    if (form.fused) {
        fused_lay_out(&p->logit, arena, &p->tastes, order);
        p->task_cost = (30.0 + form.n_varying + p->logit.n_columns) * block->kernel.n_alternatives;
    }
    p->x = hf_take(arena, tasks * (size_t)block->n_columns * HF_TILE, sizeof(double));
    p->available = hf_take(arena, tasks * (size_t)block->kernel.n_alternatives, 1);
}

/* Fills in what is the same for every person. */
static void person_prepare(person *p) {
    const hf_block *block = &p->mixture->tasks;
    for (int k = 0, v = 0; k < block->terms.n_coefficients; k++) {
        const int varies = p->form.only_random_vary ? is_random(p->mixture, k) : !(p->form.fused && is_scale(block, k));
        p->tastes.place[k] = varies ? v : -1;
        if (varies) p->tastes.varying[v++] = k;
    }
    chain_set(p->chain, p->mixture->means);
    if (p->form.fused) fused_prepare(&p->logit);
}

static void person_select(person *p, int64_t who, int64_t whose_draws) {
    p->first_task = p->mixture->first_task[who];
    p->n_tasks = p->mixture->first_task[who + 1] - p->first_task;
    p->tastes.who = whose_draws;
    draw_shifts(&p->mixture->draws, whose_draws, 0, p->tastes.shift);
}

static void broadcast_columns(tile_reader *tiles, int64_t task, double *out) {
    const double *from = case_values(tiles, task);
    for (int64_t column = 0; column < tiles->block->n_columns; column++)
        v_store(out + column * HF_TILE, v_set(from[column * HF_TILE]));
}

static void person_load_tiles(person *p) {
    const hf_block *block = &p->mixture->tasks;
    const int n_alternatives = block->kernel.n_alternatives;
    for (int64_t t = 0; t < p->n_tasks; t++) {
        broadcast_columns(&p->chain->tiles, p->first_task + t, p->x + t * block->n_columns * HF_TILE);
        for (int j = 0; j < n_alternatives; j++)
            p->available[t * n_alternatives + j] = task_offers(block, p->first_task + t, j) ? 0xff : 0;
    }
}

/* Readies the selected person for `person_likelihood`. */
static void person_load_choices(person *p) {
    if (p->form.fused) fused_load(&p->logit, &p->chain->tiles, p->first_task, p->n_tasks);
    else person_load_tiles(p);
}

INLINE case_vector person_task(const person *p, int64_t t) {
    const hf_block *block = &p->mixture->tasks;
    const uint8_t *available = block->available ? p->available + t * block->kernel.n_alternatives : NULL;
    return (case_vector){p->x + t * block->n_columns * HF_TILE, available, 0, 0};
}

static vd chained_likelihood(person *p, int b, int order) {
    const hf_block *block = &p->mixture->tasks;
    const int n = block->terms.n_coefficients, live = b < live_vectors(&p->tastes);
    vd value = v_zero();
    tastes_to_chain(&p->tastes, b, p->chain);
    if (order > 0) chain_clear(p->chain);
    for (int64_t t = 0; live && t < p->n_tasks; t++) {
        const case_vector task = person_task(p, t);
        const int64_t at = p->first_task + t;
        value += chain_add(p->chain, &task, v_set(block->chosen[at]), v_set(block->weight[at]), order);
    }
    if (order > 1) chain_flush(p->chain);
    const vm possible = v_less(v_set(-INFINITY), value); /* an impossible draw's derivatives may be anything */
    vg *hessian = p->tastes.hessian;
    for (int k = 0; order > 0 && k < n; k++) {
        p->tastes.gradient[k].at[b] = v_keep(possible, p->chain->gradient[k]);
        for (int l = 0; order > 1 && l <= k; l++)
            hessian++->at[b] = v_keep(possible, p->chain->hessian[hessian_at(l, k)]);
    }
    return value;
}

/* The log-likelihood of the tastes. The chain also leaves its derivatives there, where the fused form waits to be
   asked. */
INLINE void drawn_likelihood(person *p, int order, vg *value) {
    if (p->form.fused) fused_value(&p->logit, order, value);
    for (int b = 0; !p->form.fused && b < GROUP; b++) value->at[b] = chained_likelihood(p, b, order);
}

/* The log of the weighted likelihood of the group of draws from `first`; -infinity in spare lanes. */
static void person_likelihood(person *p, int64_t first, int order, vg *value) {
    tastes_draw(&p->tastes, first);
    drawn_likelihood(p, order, value);
    for (int b = 0; p->tastes.proposal && b < GROUP; b++) value->at[b] += p->tastes.log_weight.at[b];
    EACH(b) value->at[b] = v_select(live_draws(&p->mixture->draws, first + b * LANES), value->at[b], v_set(-INFINITY));
}
