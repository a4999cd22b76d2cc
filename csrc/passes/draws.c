/* A person's draws, made as they are needed, so that memory does not grow with people x draws.
   They depend on the person's key and the draw's number alone: not on threads, row order or other people. */

/* Draws are handled GROUP vectors at a time, so that each loop and each value of the data serves many. */
typedef struct {
    vd at[GROUP];
} vg;

#define EACH(b) UNROLLED_FOR(int b = 0; b < GROUP; b++)

enum { GROUP_DRAWS = GROUP * LANES };

INLINE vg g_set(double x) {
    vg group;
    EACH(b) group.at[b] = v_set(x);
    return group;
}

INLINE vg g_times(const vg *x, const vg *y) {
    vg product;
    EACH(b) product.at[b] = x->at[b] * y->at[b];
    return product;
}

/* Adds the products of two groups to a sum that stays in its lanes. */
INLINE void g_add_products(vd *sum, const vg *x, const vg *y) {
    vd total = *sum;
    EACH(b) total += x->at[b] * y->at[b];
    *sum = total;
}

INLINE vd g_largest(const vg *x) {
    vd largest = x->at[0];
    EACH(b) largest = v_max(largest, x->at[b]);
    return largest;
}

INLINE vg *take_groups(hf_arena *arena, int64_t n) { return hf_take(arena, (size_t)n, sizeof(vg)); }

/* The finaliser of SplitMix64 (Steele, Lea and Flood 2014). */
INLINE vu mix_bits(vu z) {
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9u;
    z = (z ^ z >> 27) * 0x94d049bb133111ebu;
    return z ^ z >> 31;
}

#define GOLDEN_STEP 0x9e3779b97f4a7c15u

INLINE vu broadcast_bits(uint64_t bits) { return v_bits(v_zero()) + bits; }

INLINE vd lane_numbers(void) {
    static const double numbers[HF_TILE] = {0, 1, 2, 3, 4, 5, 6, 7};
    return v_load(numbers);
}

/* The random bits that set one person's draws apart, for each dimension. Another `first` gives other bits. */
static void draw_shifts(const hf_draws *draws, int64_t person, int first, vu *shift) {
    for (int d = 0; d < draws->n_dimensions; d++)
        shift[d] = mix_bits(mix_bits(broadcast_bits(draws->key[person])) + (uint64_t)(first + d + 1) * GOLDEN_STEP);
}

/* Draws [first, first + LANES) of one dimension, uniform and strictly between 0 and 1. */
INLINE vd uniform_draws(const hf_draws *draws, int d, vu shift, int64_t first) {
    const uint64_t one = 0x3ff0000000000000, mantissa = 0x000fffffffffffff;
    vu bits;
    if (draws->source == HF_HASHED) {
        const vu number = v_bits(lane_numbers() + (0x1p52 + (double)first)) & mantissa;
        bits = mix_bits(shift + (number + 1) * GOLDEN_STEP);
    } else {
        const vu point = v_bits(v_load(draws->points + d * draws->stride + first) + 1.0);
        bits = draws->source == HF_DIGITAL ? point ^ shift : point + shift;
    }
    return v_from_bits((bits & mantissa) | one) - (1 - 0x1p-53);
}

/* Where vector b of the group from `first` starts. A spare one repeats the first draws. */
INLINE int64_t first_of(const hf_draws *draws, int64_t first, int b) {
    return first + b * LANES < draws->n_draws ? first + b * LANES : 0;
}

/* Standard normal draws from `first` on, or uniform or triangular ones on (-1, 1). Spare lanes get any. */
static void standard_draws(const hf_draws *draws, int64_t person, const vu *shift, int64_t first, vg *out) {
    int64_t from[GROUP];
    EACH(b) from[b] = first_of(draws, first, b);
    for (int d = 0; d < draws->n_dimensions; d++) {
        vg z;
        if (draws->source == HF_GIVEN) {
            const double *own = draws->points + ((int64_t)draws->key[person] * draws->n_dimensions + d) * draws->stride;
            EACH(b) out[d].at[b] = v_load(own + from[b]);
            continue;
        }
        EACH(b) z.at[b] = uniform_draws(draws, d, shift[d], from[b]);
        if (draws->distribution[d] == HF_NORMAL) {
            v_normal_quantile_each(GROUP, z.at);
        } else if (draws->distribution[d] == HF_UNIFORM) {
            EACH(b) z.at[b] = 2.0 * z.at[b] - 1.0;
        } else {
            EACH(b) {
                const vd distance = 1.0 - v_sqrt(2.0 * v_min(z.at[b], 1.0 - z.at[b]));
                z.at[b] = v_select(v_less(z.at[b], v_set(0.5)), -distance, distance);
            }
        }
        EACH(b) out[d].at[b] = z.at[b];
    }
}

/* Which of draws [first, first + LANES) exist. */
INLINE vm live_draws(const hf_draws *draws, int64_t first) {
    return v_less(lane_numbers(), v_set((double)(draws->n_draws - first)));
}

/* Adaptive draws stand at centre + factor x logistic variables. `log_size` is the log of the factor's determinant. */
typedef struct {
    double *centre, *factor, log_size;
} proposal;

/* A group of one person's draws, the coefficients that follow, and the log-likelihood's derivatives in those.
   The `varying` coefficients include all that are random. The others are the same for every draw. */
typedef struct {
    const hf_mixture *mixture;
    int n_varying;
    int32_t *varying, *place; /* a coefficient's place among the varying ones, or -1 */
    int64_t who, n_live;
    vu *shift;
    const proposal *proposal; /* NULL for plain draws */
    /* Of adaptive draws, up to one factor: the log of the prior's density over the logistic's, and the density of the
       normal that the proposal stands for over the same. */
    vg log_weight, normal_weight;
    vg *logistic, *z;        /* by dimension */
    vg *coefficient, *slope; /* by place; a slope is that of a lognormal or censored one in its latent variable */
    vg *gradient;            /* by coefficient */
    vg *hessian;             /* a triangle by place, straight after the gradient */
} tastes;

enum { SPARE_DERIVATIVES = 2 }; /* for whoever fills them a few at a time */

static void tastes_lay_out(tastes *s, hf_arena *arena, const hf_mixture *mixture, int n_varying, int order) {
    const int n = mixture->tasks.terms.n_coefficients;
    *s = (tastes){.mixture = mixture, .n_varying = n_varying};
    s->varying = hf_take(arena, (size_t)n_varying, sizeof(int32_t));
    s->place = hf_take(arena, (size_t)n, sizeof(int32_t));
    s->shift = hf_take(arena, (size_t)mixture->draws.n_dimensions, sizeof(vu));
    s->z = take_groups(arena, mixture->draws.n_dimensions);
    s->logistic = take_groups(arena, mixture->draws.n_dimensions);
    s->coefficient = take_groups(arena, n_varying);
    s->slope = take_groups(arena, n_varying);
    s->gradient = take_groups(arena, n + (order > 1 ? hf_triangle(n_varying) : 0) + SPARE_DERIVATIVES);
    s->hessian = s->gradient ? s->gradient + n : NULL;
}

INLINE double hinge_of(const hf_mixture *mixture, int k) { return mixture->hinge ? mixture->hinge[k] : 0; }

INLINE int is_transformed(const hf_mixture *mixture, int k) { return mixture->sign[k] || hinge_of(mixture, k) != 0; }

/* Turns standard normal draws into uniform and triangular ones, in the dimensions that have those. */
static void bound_draws(tastes *s) {
    const hf_draws *draws = &s->mixture->draws;
    for (int d = 0; d < draws->n_dimensions; d++)
        for (int b = 0; draws->distribution[d] != HF_NORMAL && b < GROUP; b++) {
            const vd z = s->z[d].at[b], tails = v_by_lane(erfc, 0.7071067811865476 * v_abs(z));
            const vd distance = 1.0 - (draws->distribution[d] == HF_UNIFORM ? tails : v_sqrt(tails));
            s->z[d].at[b] = v_select(v_less(z, v_zero()), -distance, distance);
        }
}

/* No posterior is much wider than the prior, so it has no mass this far from its centre. A term may overflow there. */
#define FARTHEST_DRAW 7.0

/* Logistic tails are heavier than any posterior's. So the weighted integrand vanishes smoothly at the faces of the
   unit cube, which is what a lattice needs. */
static void adaptive_draws(tastes *s, int64_t first) {
    const hf_draws *draws = &s->mixture->draws;
    const int n = draws->n_dimensions;
    vg density = g_set(1), log_density = g_set(0), squares = g_set(0), prior = g_set(0), reach = g_set(0);
    for (int d = 0; d < n; d++) {
        vg odds;
        EACH(b) {
            const vd u = uniform_draws(draws, d, s->shift[d], first_of(draws, first, b)), rest = 1.0 - u;
            odds.at[b] = u / rest, density.at[b] *= u * rest;
        }
        v_log_positive_each(GROUP, odds.at);
        EACH(b) s->logistic[d].at[b] = odds.at[b] *= draws->width, squares.at[b] += odds.at[b] * odds.at[b];
        if (d % 16 < 15 && d < n - 1) continue; /* 16 factors cannot underflow */
        v_log_positive_each(GROUP, density.at);
        EACH(b) log_density.at[b] += density.at[b], density.at[b] = v_set(1);
    }
    for (int d = 0; d < n; d++) {
        vg away = g_set(0);
        for (int e = 0; e < n; e++)
            EACH(b) away.at[b] += s->proposal->factor[d * n + e] * s->logistic[e].at[b];
        EACH(b) s->z[d].at[b] = away.at[b], reach.at[b] = v_max(reach.at[b], v_abs(away.at[b]));
    }
    EACH(b) {
        const vm is_near = v_less(reach.at[b], v_set(FARTHEST_DRAW));
        for (int d = 0; d < n; d++) {
            const vd z = s->z[d].at[b] = s->proposal->centre[d] + v_keep(is_near, s->z[d].at[b]);
            prior.at[b] += z * z;
        }
        const vd log_weight = s->proposal->log_size - 0.5 * prior.at[b] - log_density.at[b];
        s->log_weight.at[b] = v_select(is_near, log_weight, v_set(-INFINITY));
        s->normal_weight.at[b] = -0.5 * squares.at[b] - log_density.at[b];
    }
    v_exp_each(GROUP, s->normal_weight.at);
    EACH(b) s->normal_weight.at[b] = v_keep(live_draws(draws, first + b * LANES), s->normal_weight.at[b]);
    bound_draws(s);
}

static void censor(vg *coefficient, vg *slope, double hinge) {
    const double width = fabs(hinge), sign = hinge / width;
    EACH(b) {
        const vd latent = coefficient->at[b], share = v_min(v_max(0.5 + latent / (2 * width), v_zero()), v_set(1));
        coefficient->at[b] = sign * v_select(v_less(latent, v_set(width)), width * share * share, latent);
        slope->at[b] = sign * share;
    }
}

static void tastes_from_draws(tastes *s) {
    const hf_mixture *mixture = s->mixture;
    for (int v = 0; v < s->n_varying; v++) s->coefficient[v] = g_set(mixture->means[s->varying[v]]);
    for (int l = 0; l < mixture->n_loadings; l++) {
        vg *coefficient = s->coefficient + s->place[mixture->loaded[l]];
        const vg *z = s->z + mixture->dimension[l];
        const double loading = mixture->loadings[l];
        EACH(b) coefficient->at[b] += loading * z->at[b];
    }
    for (int v = 0; v < s->n_varying; v++) {
        const double sign = mixture->sign[s->varying[v]], hinge = hinge_of(mixture, s->varying[v]);
        if (hinge != 0) censor(s->coefficient + v, s->slope + v, hinge);
        if (sign == 0) continue;
        v_exp_each(GROUP, s->coefficient[v].at);
        EACH(b) s->slope[v].at[b] = s->coefficient[v].at[b] *= sign;
    }
}

static void tastes_draw(tastes *s, int64_t first) {
    s->n_live = s->mixture->draws.n_draws - first;
    if (s->proposal) adaptive_draws(s, first);
    else standard_draws(&s->mixture->draws, s->who, s->shift, first, s->z);
    tastes_from_draws(s);
}

/* Moves the derivatives from each lognormal or censored coefficient to its latent variable. */
static void through_transforms(tastes *s, const vg *weight, int order) {
    for (int v = 0; v < s->n_varying; v++) {
        if (!is_transformed(s->mixture, s->varying[v])) continue;
        const double hinge = hinge_of(s->mixture, s->varying[v]);
        vg slope, bend, *gradient = s->gradient + s->varying[v];
        /* A draw of no weight may be large enough to overflow. */
        EACH(b) bend.at[b] = slope.at[b] = v_keep(v_less(v_zero(), weight->at[b]), s->slope[v].at[b]);
        for (int b = 0; hinge != 0 && b < GROUP; b++)
            bend.at[b] = v_keep(v_less(v_abs(v_abs(slope.at[b]) - 0.5), v_set(0.5)), v_set(0.5 / hinge));
        if (order > 1) {
            for (int w = 0; w < s->n_varying; w++)
                EACH(b) s->hessian[triangle_at(v, w)].at[b] *= slope.at[b];
            vg *own = s->hessian + triangle_at(v, v);
            EACH(b) own->at[b] = own->at[b] * slope.at[b] + gradient->at[b] * bend.at[b];
        }
        *gradient = g_times(gradient, &slope);
    }
}

/* How many of the group's vectors hold draws. */
INLINE int live_vectors(const tastes *s) {
    return s->n_live < GROUP_DRAWS ? (int)(s->n_live + LANES - 1) / LANES : GROUP;
}

/* Gives a chain, which holds the means already, the coefficients of one of the group's vectors. */
INLINE void tastes_to_chain(const tastes *s, int b, chain *c) {
    for (int v = 0; v < s->n_varying; v++) c->coefficient[s->varying[v]] = s->coefficient[v].at[b];
}
