/* Finds where a person's adaptive draws go: about the mean and covariance of their posterior.

   It works in standard normal variables, from which every taste follows. Newton's method finds the mode and the
   curvature there. That misjudges a skewed posterior, such as that of someone who always makes the same choice, so
   importance sampling then corrects the two moments. The result depends on the anchor and the person alone. */

enum { N_STEP_LENGTHS = 4, MOST_NEWTON_STEPS = 30, MATCHING_ROUNDS = 2 };

/* Newton's method ends when its step is shorter than the root of this, in posterior deviations. */
#define NEAR_MODE 1e-2
/* The prior alone has a curvature of 1. Much less than that holds over a short way only. */
#define LEAST_CURVATURE 0.25
/* Keeps a covariance from few draws definite. */
#define RIDGE 0.05

/* What people share: the mixture at its anchor, with the trial draws. */
typedef struct {
    hf_mixture mixture;
    open_kernel kernel;
    person_form form;
} anchored_mixture;

typedef struct {
    chain chain;
    person person;
    proposal found;
    int n;
    double height;                    /* of the log posterior at the centre */
    double *slope, *step, *stretch;   /* by dimension */
    double *matrix, *other, *product; /* dimensions x dimensions */
    /* Weighted sums of 1, the weight, the logistic variables and their products: under the posterior, and under the
       normal that the proposal stands for. */
    vd *posterior, *approximation;
} proposer;

INLINE int is_adaptive(const hf_mixture *mixture) { return mixture->draws.width > 0; }

static hf_status anchor_open(anchored_mixture *anchor, const hf_mixture *mixture) {
    if (!is_adaptive(mixture)) return HF_OK;
    anchor->mixture = *mixture;
    anchor->mixture.draws = mixture->trial;
    anchor->mixture.means = mixture->anchor_means, anchor->mixture.loadings = mixture->anchor_loadings;
    anchor->form = choose_form(&anchor->mixture, 2, 1);
    return open_block_kernel(&anchor->kernel, &mixture->tasks, mixture->anchor_means);
}

INLINE double *take_doubles(hf_arena *arena, int64_t n) { return hf_take(arena, (size_t)n, sizeof(double)); }

INLINE int64_t count_moments(int n) { return 2 + n + hf_triangle(n); }

static void proposer_lay_out(proposer *s, hf_arena *arena, const anchored_mixture *anchor) {
    const int n = s->n = anchor->mixture.draws.n_dimensions;
    chain_lay_out(&s->chain, arena, &anchor->mixture.tasks, &anchor->kernel, anchor->form.fused ? 0 : 2);
    person_lay_out(&s->person, arena, &anchor->mixture, anchor->form, &s->chain, 2);
    s->person.tastes.proposal = &s->found;
    s->found.centre = take_doubles(arena, n), s->found.factor = take_doubles(arena, (int64_t)n * n);
    s->slope = take_doubles(arena, n), s->step = take_doubles(arena, n), s->stretch = take_doubles(arena, n);
    s->matrix = take_doubles(arena, (int64_t)n * n), s->other = take_doubles(arena, (int64_t)n * n);
    s->product = take_doubles(arena, (int64_t)n * n);
    s->posterior = take_vectors(arena, count_moments(n)), s->approximation = take_vectors(arena, count_moments(n));
}

/* Replaces a lower triangle by its Cholesky factor. A pivot below `least` counts as that, or as its size. */
static void factorize(double *a, int n, double least) {
    for (int i = 0; i < n; i++)
        for (int j = 0; j <= i; j++) {
            double rest = a[i * n + j];
            for (int k = 0; k < j; k++) rest -= a[i * n + k] * a[j * n + k];
            a[i * n + j] = j < i ? rest / a[j * n + j] : sqrt(fmax(fabs(rest), least));
        }
}

/* Multiplies a matrix from the right by the inverse of a lower triangle. */
static void divide_by_lower(double *a, const double *lower, int n) {
    for (double *row = a; row < a + n * n; row += n)
        for (int j = n - 1; j >= 0; j--) {
            for (int k = j + 1; k < n; k++) row[j] -= row[k] * lower[k * n + j];
            row[j] /= lower[j * n + j];
        }
}

static void set_identity(double *a, int n) {
    for (int i = 0; i < n * n; i++) a[i] = i % (n + 1) == 0;
}

static int are_finite(const double *values, int n) {
    double fault = 0;
    for (int i = 0; i < n; i++) fault += values[i] - values[i];
    return fault == 0;
}

INLINE double g_lane(const vg *x, int draw) { return v_lane(x->at[draw / LANES], draw % LANES); }

/* Evaluates the log posterior at several lengths of the step at once. Returns the best, or -1 if none gains. */
static int try_steps(proposer *s, const double *lengths) {
    tastes *drawn = &s->person.tastes;
    double padded[GROUP_DRAWS];
    for (int i = 0; i < GROUP_DRAWS; i++) padded[i] = lengths[i % N_STEP_LENGTHS];
    vg prior = g_set(0), value;
    for (int d = 0; d < s->n; d++)
        EACH(b) {
            const vd z = drawn->z[d].at[b] = s->found.centre[d] + v_load(padded + b * LANES) * s->step[d];
            prior.at[b] -= 0.5 * z * z;
        }
    drawn->n_live = N_STEP_LENGTHS;
    bound_draws(drawn);
    tastes_from_draws(drawn);
    drawn_likelihood(&s->person, 2, &value);
    int best = -1;
    for (int i = 0; i < N_STEP_LENGTHS; i++) {
        const double height = g_lane(&value, i) + g_lane(&prior, i);
        if (height > s->height + 1e-9) best = i, s->height = height;
    }
    return best;
}

/* The derivative of a standard draw in the normal variable behind it. */
static double draw_slope(int distribution, double normal, double draw) {
    const double density = 0.3989422804014327 * exp(-0.5 * normal * normal);
    return distribution == HF_NORMAL ? 1 : distribution == HF_UNIFORM ? 2 * density : density / (1 + 1e-9 - fabs(draw));
}

/* Fills `slope` and `matrix` with the gradient and minus the Hessian at the centre, which was this draw. */
static void differentiate_posterior(proposer *s, int draw) {
    tastes *drawn = &s->person.tastes;
    const hf_mixture *mixture = drawn->mixture;
    const int n = s->n;
    const vg every = g_set(1);
    if (s->person.form.fused) {
        fused_gradient(&s->person.logit);
        fused_add_means(&s->person.logit);
    }
    through_transforms(drawn, &every, 2);
    set_identity(s->matrix, n);
    for (int d = 0; d < n; d++) {
        s->slope[d] = -s->found.centre[d];
        s->stretch[d] = draw_slope(mixture->draws.distribution[d], s->found.centre[d], g_lane(drawn->z + d, draw));
    }
    for (int l = 0; l < mixture->n_loadings; l++) {
        const int d = mixture->dimension[l], v = drawn->place[mixture->loaded[l]];
        const double rate = mixture->loadings[l] * s->stretch[d];
        s->slope[d] += rate * g_lane(drawn->gradient + mixture->loaded[l], draw);
        for (int m = 0; m < mixture->n_loadings; m++) {
            const int e = mixture->dimension[m];
            if (e > d) continue;
            const double second = g_lane(drawn->hessian + triangle_at(v, drawn->place[mixture->loaded[m]]), draw);
            s->matrix[d * n + e] -= rate * second * mixture->loadings[m] * s->stretch[e];
        }
    }
}

/* Takes the proposal's shape from the curvature, and sets Newton's step. Returns its square length. */
static double set_newton_step(proposer *s) {
    const int n = s->n;
    double *inverse = s->other, decrement = 0;
    factorize(s->matrix, n, LEAST_CURVATURE);
    set_identity(inverse, n);
    divide_by_lower(inverse, s->matrix, n);
    memset(s->step, 0, (size_t)n * sizeof(double));
    if (!are_finite(inverse, n * n) || !are_finite(s->slope, n)) return 0;
    s->found.log_size = 0;
    for (int i = 0; i < n; i++) {
        double along = 0;
        for (int j = 0; j < n; j++) along += (s->found.factor[j * n + i] = inverse[i * n + j]) * s->slope[j];
        for (int j = 0; j < n; j++) s->step[j] += along * inverse[i * n + j];
        decrement += along * along;
        s->found.log_size += log(inverse[i * n + i]);
    }
    return decrement;
}

static void find_mode(proposer *s) {
    static const double usual[N_STEP_LENGTHS] = {1, 1.7, 0.5, 0.15};
    const int n = s->n;
    double share = 1, lengths[N_STEP_LENGTHS];
    memset(s->found.centre, 0, (size_t)n * sizeof(double));
    memset(s->step, 0, (size_t)n * sizeof(double));
    set_identity(s->found.factor, n);
    s->found.log_size = 0, s->height = -INFINITY;
    for (int round = 0; round < MOST_NEWTON_STEPS && share > 1e-6; round++) {
        for (int i = 0; i < N_STEP_LENGTHS; i++) lengths[i] = share * usual[i];
        const int best = try_steps(s, lengths);
        share = best < 0 ? share / 30 : 1;
        if (best < 0) continue;
        for (int d = 0; d < n; d++) s->found.centre[d] += lengths[best] * s->step[d];
        differentiate_posterior(s, best);
        if (set_newton_step(s) < NEAR_MODE) {
            for (int d = 0; d < n; d++) s->found.centre[d] += s->step[d];
            return;
        }
    }
}

static void add_moments(vd *sum, const vg *weight, const vg *logistic, int n) {
    EACH(b) sum[0] += weight->at[b];
    g_add_products(sum + 1, weight, weight);
    vd *second = sum + 2 + n;
    for (int d = 0; d < n; d++) {
        const vg weighted = g_times(weight, logistic + d);
        EACH(b) sum[2 + d] += weighted.at[b];
        for (int e = 0; e <= d; e++) g_add_products(second++, &weighted, logistic + e);
    }
}

/* Fills the mean and the covariance's lower triangle, and returns the effective number of draws. */
static double read_moments(const vd *sum, int n, double *mean, double *covariance) {
    const double mass = v_sum(sum[0]);
    const vd *second = sum + 2 + n;
    for (int d = 0; d < n; d++) {
        mean[d] = v_sum(sum[2 + d]) / mass;
        for (int e = 0; e <= d; e++) covariance[d * n + e] = v_sum(*second++) / mass - mean[d] * mean[e];
    }
    return mass * mass / v_sum(sum[1]);
}

/* Moves the proposal by the difference between the two sets of moments. Both have the same draws, whose noise so
   cancels. With few effective draws it goes only part of the way. */
static void move_proposal(proposer *s) {
    const int n = s->n;
    double *shift = s->step, *wanted = s->matrix, *held = s->other, *moved = s->product;
    const double effective = read_moments(s->posterior, n, shift, wanted), share = effective / (effective + 0.5 * n);
    read_moments(s->approximation, n, s->slope, held);
    for (int d = 0; d < n; d++) {
        shift[d] -= s->slope[d];
        for (int e = 0; e <= d; e++) {
            const double ridge = RIDGE * (d == e), own = held[d * n + e] + ridge;
            wanted[d * n + e] =
                share * (wanted[d * n + e] + ridge + (1 - share) * shift[d] * shift[e]) + (1 - share) * own;
            held[d * n + e] = own;
        }
    }
    factorize(wanted, n, RIDGE / 2);
    factorize(held, n, RIDGE / 2);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) {
            moved[i * n + j] = 0;
            for (int k = j; k < n; k++) moved[i * n + j] += s->found.factor[i * n + k] * wanted[k * n + j];
        }
    divide_by_lower(moved, held, n);
    if (!are_finite(moved, n * n) || !are_finite(shift, n)) return;
    for (int d = 0; d < n; d++) {
        for (int e = 0; e < n; e++) s->found.centre[d] += s->found.factor[d * n + e] * share * shift[e];
        s->found.log_size += log(wanted[d * n + d] / held[d * n + d]);
    }
    memcpy(s->found.factor, moved, (size_t)(n * n) * sizeof(double));
}

static void match_moments(proposer *s, int round) {
    person *p = &s->person;
    tastes *drawn = &p->tastes;
    const hf_draws *draws = &drawn->mixture->draws;
    /* The weight of a draw at the mode. Others are seldom far above it. */
    const double reference = s->height + s->found.log_size + s->n * log(4.0);
    draw_shifts(draws, drawn->who, (round + 1) * s->n, drawn->shift);
    v_clear(s->posterior, count_moments(s->n));
    v_clear(s->approximation, count_moments(s->n));
    for (int64_t first = 0; first < draws->n_draws; first += GROUP_DRAWS) {
        vg weight;
        person_likelihood(p, first, 0, &weight);
        EACH(b) weight.at[b] = v_select(v_equal(weight.at[b], weight.at[b]), weight.at[b], v_set(-INFINITY));
        EACH(b) weight.at[b] = v_min(weight.at[b] - reference, v_set(300));
        v_exp_each(GROUP, weight.at);
        add_moments(s->posterior, &weight, drawn->logistic, s->n);
        add_moments(s->approximation, &drawn->normal_weight, drawn->logistic, s->n);
    }
    move_proposal(s);
}

static const proposal *propose(proposer *s, int64_t who) {
    person_select(&s->person, who, who);
    person_load_choices(&s->person);
    find_mode(s);
    for (int round = 0; round < MATCHING_ROUNDS; round++) match_moments(s, round);
    return &s->found;
}
