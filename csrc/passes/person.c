/* One person's tasks, with a draw in each lane: their joint log-likelihood and its derivatives in the coefficients.
   Any kernel goes through the chain. A plain logit has a fused form, several times as fast. */

enum { MOST_FUSED_COEFFICIENTS = 48, MOST_FUSED_VALUES = 1 << 20 };

typedef struct {
    const hf_mixture *mixture;
    chain *chain;
    int fused;
    int64_t first_task, n_tasks;
    double task_cost;
    /* For the chain: each task as a tile whose lanes are all alike. */
    double *x;
    uint8_t *available;
    /* Fused: a row for each available alternative but the chosen one, of its attributes and offset less the
       chosen one's. */
    double *rows, *dense, *count;
    int32_t *n_rows;
    int64_t total_rows;
    vd *odds, *triangle;
} person;

INLINE int64_t lane_of(int64_t task, int64_t per_tile) { return task / HF_TILE * per_tile * HF_TILE + task % HF_TILE; }

INLINE int task_offers(const hf_block *block, int64_t task, int j) {
    return !block->available || (block->available[task / HF_TILE * block->kernel.n_alternatives + j] >> task % HF_TILE & 1);
}

static int can_fuse(const hf_mixture *mixture) {
    const hf_block *block = &mixture->tasks;
    const int64_t n = block->terms.n_coefficients;
    return block->kernel.kind == HF_MNL && !block->scaled && n <= MOST_FUSED_COEFFICIENTS &&
           mixture->most_tasks * block->kernel.n_alternatives * (n + 1) <= MOST_FUSED_VALUES;
}

static void person_lay_out(person *p, hf_arena *arena, const hf_mixture *mixture, chain *c, int fused) {
    const hf_block *block = &mixture->tasks;
    const size_t tasks = (size_t)mixture->most_tasks, n_alternatives = (size_t)block->kernel.n_alternatives;
    const size_t width = (size_t)block->terms.n_coefficients + 1;
    *p = (person){.mixture = mixture, .chain = c, .fused = fused, .task_cost = chain_cost(block, c->kernel, c->order)};
    if (fused) {
        p->rows = hf_take(arena, tasks * n_alternatives * width, sizeof(double));
        p->dense = hf_take(arena, n_alternatives * width, sizeof(double));
        p->count = hf_take(arena, tasks, sizeof(double));
        p->n_rows = hf_take(arena, tasks, sizeof(int32_t));
        p->odds = hf_take(arena, tasks * n_alternatives, sizeof(vd));
        p->triangle = take_vectors(arena, hf_triangle(block->terms.n_coefficients));
    } else {
        p->x = hf_take(arena, tasks * (size_t)block->n_columns * HF_TILE, sizeof(double));
        p->available = hf_take(arena, tasks * n_alternatives, 1);
    }
}

static void spread_columns(const double *x, int n_columns, int64_t task, double *out) {
    const double *from = x + lane_of(task, n_columns);
    for (int64_t column = 0; column < n_columns; column++) v_store(out + column * HF_TILE, v_set(from[column * HF_TILE]));
}

static void load_fused_task(person *p, int64_t t) {
    const hf_block *block = &p->mixture->tasks;
    const hf_terms *terms = &block->terms;
    const int width = terms->n_coefficients + 1, n_alternatives = block->kernel.n_alternatives;
    const int64_t task = p->first_task + t;
    const double *x = block->x + lane_of(task, block->n_columns);
    const int chosen = block->chosen[task];
    memset(p->dense, 0, (size_t)n_alternatives * (size_t)width * sizeof(double));
    for (int k = 0; k < width; k++)
        for (const hf_term *term = terms->terms + terms->first[k]; term < terms->terms + terms->first[k + 1]; term++)
            p->dense[term->index * width + k] += term->column < 0 ? term->constant : x[(int64_t)term->column * HF_TILE];
    p->count[t] = block->weight[task];
    p->n_rows[t] = 0;
    for (int j = 0; j < n_alternatives; j++) {
        if (j == chosen || !task_offers(block, task, j)) continue;
        double *row = p->rows + p->total_rows++ * width;
        for (int k = 0; k < width; k++) row[k] = p->dense[j * width + k] - p->dense[chosen * width + k];
        p->n_rows[t]++;
    }
}

static void person_load(person *p, int64_t who) {
    const hf_block *block = &p->mixture->tasks;
    const int n_alternatives = block->kernel.n_alternatives;
    p->first_task = p->mixture->first_task[who];
    p->n_tasks = p->mixture->first_task[who + 1] - p->first_task;
    p->total_rows = 0;
    for (int64_t t = 0; t < p->n_tasks; t++) {
        if (p->fused) {
            load_fused_task(p, t);
            continue;
        }
        spread_columns(block->x, block->n_columns, p->first_task + t, p->x + t * block->n_columns * HF_TILE);
        for (int j = 0; j < n_alternatives; j++)
            p->available[t * n_alternatives + j] = task_offers(block, p->first_task + t, j) ? 0xff : 0;
    }
}

INLINE case_vector person_task(const person *p, int64_t t) {
    const hf_block *block = &p->mixture->tasks;
    const uint8_t *available = block->available ? p->available + t * block->kernel.n_alternatives : NULL;
    return (case_vector){p->x + t * block->n_columns * HF_TILE, available, 0, 0};
}

#include "fused_logit.c"

/* Returns the log-likelihood at the chain's coefficients, and leaves its derivatives in the chain. */
static vd person_likelihood(person *p, int order) {
    const hf_block *block = &p->mixture->tasks;
    if (p->fused) return fused_logit(p, order);
    vd value = v_zero();
    chain_clear(p->chain);
    for (int64_t t = 0; t < p->n_tasks; t++) {
        const case_vector task = person_task(p, t);
        const int64_t at = p->first_task + t;
        value += chain_add(p->chain, &task, v_set(block->chosen[at]), v_set(block->weight[at]), order);
    }
    chain_flush(p->chain);
    return value;
}
