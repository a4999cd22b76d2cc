/* The fused logit's second derivatives in the nonrandom coefficients: those that no draw changes, and the scales.
   Their variables are the same for every draw. So the draws are summed row by row, and the variables come in
   once for each person, which makes a model with many coefficients and few random ones cheap. */

/* The parameters of the mixing distribution: first the varying coefficients' means, then the loadings. */
typedef struct {
    int n;
    int32_t *place, *parameter;
    vg *jacobian; /* a draw's weight, times the derivative of the coefficient in the parameter */
} mixing_parameters;

typedef struct {
    fused_logit *logit;
    const mixing_parameters *mixing;
    int n_nonrandom;    /* in the utilities */
    int32_t *nonrandom; /* their coefficients */
    vg *slope;          /* by place: the derivative of one row's probability */
    double *sums, *product;
} nonrandom_part;

/* The vectors of sums that a task with `size` rows needs. Each row has, for the nonrandom utilities, one for each
   row up to itself and each mixing parameter; and for the scales, one for each mixing parameter and two more. */
INLINE int64_t nonrandom_sums_size(const nonrandom_part *s, int64_t size) {
    return (s->n_nonrandom ? hf_triangle(size) + size * s->mixing->n : 0) +
           (s->logit->n_scales ? size * (s->mixing->n + 2) : 0);
}

static void nonrandom_lay_out(nonrandom_part *s, hf_arena *arena, fused_logit *f, const mixing_parameters *m) {
    const hf_block *block = &f->tastes->mixture->tasks;
    *s = (nonrandom_part){.logit = f, .mixing = m};
    s->n_nonrandom = block->terms.n_coefficients - f->tastes->n_varying - f->n_scales;
    s->nonrandom = hf_take(arena, (size_t)s->n_nonrandom, sizeof(int32_t));
    s->slope = take_groups(arena, f->tastes->n_varying);
    s->sums = hf_take(arena, (size_t)nonrandom_sums_size(s, block->kernel.n_alternatives - 1), sizeof(double));
    s->product = hf_take(arena, (size_t)s->n_nonrandom, sizeof(double));
}

static void nonrandom_prepare(nonrandom_part *s) {
    const tastes *drawn = s->logit->tastes;
    for (int k = 0, found = 0; found < s->n_nonrandom; k++)
        if (drawn->place[k] < 0 && !is_scale(&drawn->mixture->tasks, k)) s->nonrandom[found++] = k;
}

static void nonrandom_add_utilities(nonrandom_part *s, int64_t first, int size, const vg *weight, vd *sum) {
    const fused_logit *f = s->logit;
    const int q = f->tastes->n_varying;
    const vg *probability = f->probability + first;
    for (int r = 0; r < size; r++) {
        const vg weighted = g_times(weight, probability + r);
        vg rest;
        EACH(b) rest.at[b] = probability[r].at[b] - 1.0;
        for (int other = 0; other < r; other++) g_add_products(sum++, &weighted, probability + other);
        g_add_products(sum++, &weighted, &rest);
    }
    for (int r = 0; r < size; r++) {
        for (int v = 0; v < q; v++) {
            const double x = f->rows[(first + r) * (q + 1) + v];
            EACH(b) s->slope[v].at[b] = probability[r].at[b] * (x - f->mean[v].at[b]);
        }
        for (int a = 0; a < s->mixing->n; a++)
            g_add_products(sum++, s->mixing->jacobian + a, s->slope + s->mixing->place[a]);
    }
}

static void nonrandom_add_scales(nonrandom_part *s, int64_t first, int size, const vg *weight, vd *sum) {
    const fused_logit *f = s->logit;
    const vg mean = mean_utility(f, first, size);
    for (int64_t r = first; r < first + size; r++) {
        vg with_coefficient, with_scale;
        EACH(b) {
            const vd p = f->probability[r].at[b], utility = f->utility[r].at[b], slope = p * (utility - mean.at[b]);
            with_coefficient.at[b] = slope + p;
            with_scale.at[b] = slope * utility;
        }
        for (int a = 0; a < s->mixing->n; a++) g_add_products(sum++, s->mixing->jacobian + a, &with_coefficient);
        g_add_products(sum++, weight, &with_coefficient);
        g_add_products(sum++, weight, &with_scale);
    }
}

INLINE int task_is_scaled(const fused_logit *f, int64_t t) {
    for (int j = 0; j < f->n_scales; j++)
        if (f->share[t * f->n_scales + j] != 0) return 1;
    return 0;
}

/* Completes the varying coefficients' Hessian for each draw, and adds the weighted draws to the rows' sums. */
static void fused_hessian(nonrandom_part *s, const vg *weight, vd *sum) {
    fused_logit *f = s->logit;
    for (int64_t t = 0, first = 0; t < f->n_tasks; first += f->size[t++]) {
        const int size = f->size[t];
        fused_add_mean(f, t, first);
        if (s->n_nonrandom) nonrandom_add_utilities(s, first, size, weight, sum);
        sum += nonrandom_sums_size(s, size);
        if (task_is_scaled(f, t)) nonrandom_add_scales(s, first, size, weight, sum - size * (s->mixing->n + 2));
    }
}

/* In both functions below, a row's `columns` start with its differences times minus the task's count. */
static void nonrandom_finish_utilities(nonrandom_part *s, int64_t t, int64_t first, double *hessian) {
    const fused_logit *f = s->logit;
    const int size = f->size[t];
    const double *columns = f->columns + first * f->n_columns, *cross = s->sums + hf_triangle(size);
    for (int64_t r = 0; r < size; r++, cross += s->mixing->n) {
        for (int i = 0; i < s->n_nonrandom; i++) s->product[i] = 0;
        for (int64_t other = 0; other < size; other++) {
            const double pair = s->sums[triangle_at(r, other)] / f->count[t];
            for (int i = 0; i < s->n_nonrandom; i++)
                s->product[i] += pair * columns[other * f->n_columns + s->nonrandom[i]];
        }
        for (int i = 0; i < s->n_nonrandom; i++) {
            const int k = s->nonrandom[i];
            const double x = columns[r * f->n_columns + k];
            if (x == 0) continue;
            for (int j = 0; j <= i; j++) hessian[hf_triangle(k) + s->nonrandom[j]] += x * s->product[j];
            for (int a = 0; a < s->mixing->n; a++) hessian[triangle_at(k, s->mixing->parameter[a])] += x * cross[a];
        }
    }
}

static void nonrandom_finish_scales(const nonrandom_part *s, int64_t t, int64_t first, const double *sum,
                                    double *hessian) {
    const fused_logit *f = s->logit;
    const mixing_parameters *m = s->mixing;
    const double *share = f->share + t * f->n_scales;
    for (int64_t r = first; r < first + f->size[t]; r++, sum += m->n + 2) {
        const double *x = f->columns + r * f->n_columns;
        for (int j = 0; j < f->n_scales; j++) {
            if (share[j] == 0) continue;
            const int k = f->scales[j];
            for (int a = 0; a < m->n; a++)
                hessian[triangle_at(k, m->parameter[a])] += share[j] * x[f->tastes->varying[m->place[a]]] * sum[a];
            for (int i = 0; i < s->n_nonrandom; i++)
                hessian[triangle_at(k, s->nonrandom[i])] += share[j] * x[s->nonrandom[i]] * sum[m->n];
            for (int i = 0; i <= j; i++)
                hessian[hf_triangle(k) + f->scales[i]] -= f->count[t] * share[j] * share[i] * sum[m->n + 1];
        }
    }
}

/* Adds what the rows' sums imply to a triangle over all parameters. */
static void nonrandom_finish(nonrandom_part *s, const vd *sum, double *hessian) {
    const fused_logit *f = s->logit;
    for (int64_t t = 0, first = 0; t < f->n_tasks; first += f->size[t++]) {
        const int64_t n_sums = nonrandom_sums_size(s, f->size[t]);
        for (int64_t i = 0; i < n_sums; i++) s->sums[i] = v_sum(*sum++);
        if (s->n_nonrandom && f->count[t] != 0) nonrandom_finish_utilities(s, t, first, hessian);
        if (task_is_scaled(f, t))
            nonrandom_finish_scales(s, t, first, s->sums + n_sums - f->size[t] * (s->mixing->n + 2), hessian);
    }
}
