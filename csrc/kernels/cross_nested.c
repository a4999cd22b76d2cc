/* Cross-nested logit: G = sum over nests of (sum over links of (alpha e^V)^(1 / lambda))^lambda.

   With z = V + log alpha, this is a nested logit over the links, and P(chosen) sums the chosen alternative's links.
   All is done in logs, so nothing that matters underflows. The derivatives weigh each nest twice: by its
   probability, and by its posterior, which is its probability given the choice.
   A lambda that is not positive, or an allocation that is negative by more than rounding, gives NaN. */

#include "cross_nested_plan.c"

#define CROSS_ROUNDING 1e-14 /* a smaller allocation is what rounding left of 1 less the others, and counts as 0 */
#define CROSS_NEGATIVE -1e-9 /* an optimiser's tolerance on a constraint stays above this */
#define CROSS_STEEP 1e6      /* stands for alpha^(1 / lambda - 1) at alpha = 0, where lambda > 1 */
#define CROSS_MOST_LOG 100   /* caps slopes at alpha = 0, so that their products stay finite */

typedef struct {
    vd within, log_within; /* its probability given the nest; for derivatives the log is centred on its mean */
    vd is_chosen;          /* 1 or 0 */
    vd inverse;            /* 1 / alpha, or 0 at alpha = 0 */
    vd slope;              /* the derivative in alpha, over alpha */
    vd change;             /* of z, along the present direction */
} cross_link_state;

/* Where G is linear in an allocation that is 0: the slopes of the link's probability and posterior. */
typedef struct {
    vd probability, posterior;
} cross_boundary_state;

typedef struct {
    vd logsum, mu; /* mu = 1 / lambda, the nest's scale */
    vd probability, posterior;
    vd entropy, variance, chosen_log; /* of log_within: minus its mean, its variance, the chosen link's */
    vd rival_slope;                   /* the derivative in a rival link's z, over that link's `within` */
    vd mean_change, logsum_change, chosen_change, entropy_change;
} cross_nest_state;

typedef struct {
    vd probability, posterior;
} cross_alone_state;

typedef struct {
    vd *on_boundary; /* not 0 if `boundary` is filled */
    cross_nest_state *nests;
    cross_link_state *links;
    cross_alone_state *alone;
    cross_boundary_state *boundary;
    vd *spare; /* a vector for each alternative */
} cross_state;

INLINE cross_state cross_lay_out(const cross_plan *plan, vd *state) {
    cross_state s;
    s.on_boundary = state;
    s.nests = (cross_nest_state *)(state + 1);
    s.links = (cross_link_state *)(s.nests + plan->n_nests);
    s.alone = (cross_alone_state *)(s.links + plan->n_links);
    s.boundary = (cross_boundary_state *)(s.alone + plan->n_alone);
    s.spare = (vd *)(s.boundary + plan->n_links);
    return s;
}

static int64_t cross_state_size(const kernel_instance *kernel) {
    const cross_plan *plan = kernel->plan;
    const size_t bytes = plan->n_nests * sizeof(cross_nest_state) + plan->n_alone * sizeof(cross_alone_state) +
                         plan->n_links * (sizeof(cross_link_state) + sizeof(cross_boundary_state));
    return 1 + (int64_t)(bytes / sizeof(vd)) + kernel->spec->n_alternatives;
}

static double cross_cost(const kernel_instance *kernel) {
    const cross_plan *plan = kernel->plan;
    return 60 + 120.0 * plan->n_nests + 70.0 * plan->n_links + 30.0 * plan->n_alone;
}

/* Measured from the largest utility, which keeps the digits that a small lambda magnifies. */
typedef struct {
    vd origin;
    vd top, total; /* log G = origin + top + log(total); `total` is NaN for inputs out of range */
} cross_root;

/* Fills the links' `within` and `log_within`, the nests' `logsum` and `mu`, and `probability` times `total`.
   An empty nest's logsum is -DBL_MAX, so that differences from it are never NaN. */
INLINE cross_root cross_sweep_up(const kernel_instance *kernel, const vd *u, cross_state s) {
    const cross_plan *plan = kernel->plan;
    const int n = kernel->spec->n_alternatives;
    cross_root root = {u[0], v_set(-DBL_MAX), v_zero()};
    vm valid = m_from_bits(0xff);
    for (int j = 1; j < n; j++) root.origin = v_max(root.origin, u[j]);
    for (int m = 0, first = 0; m < plan->n_nests; first += plan->size[m++]) {
        const int end = first + plan->size[m];
        const vd lambda = u[n + m], mu = 1.0 / lambda;
        vd top = v_set(-DBL_MAX), total = v_zero();
        valid = m_and(valid, v_less(v_zero(), lambda));
        for (int l = first; l < end; l++) {
            vd z = u[plan->links[l].alternative] - root.origin;
            if (plan->links[l].allocation) {
                const vd alpha = u[plan->links[l].allocation];
                valid = m_and(valid, v_less(v_set(CROSS_NEGATIVE), alpha));
                z = v_select(v_less(alpha, v_set(CROSS_ROUNDING)), v_set(-INFINITY), z + v_log_positive(alpha));
            }
            top = v_max(top, s.links[l].log_within = z);
        }
        for (cross_link_state *link = s.links + first; link < s.links + end; link++) {
            link->log_within = (link->log_within - top) * mu;
            total += link->within = v_exp(link->log_within);
        }
        total = v_max(total, v_set(1));
        const vd log_total = v_log_positive(total), inverse = 1.0 / total;
        for (cross_link_state *link = s.links + first; link < s.links + end; link++)
            link->log_within -= log_total, link->within *= inverse;
        s.nests[m].mu = mu;
        root.top = v_max(root.top, s.nests[m].logsum = top + lambda * log_total);
    }
    for (int i = 0; i < plan->n_alone; i++) root.top = v_max(root.top, u[plan->alone[i]] - root.origin);
    for (int m = 0; m < plan->n_nests; m++) root.total += s.nests[m].probability = v_exp(s.nests[m].logsum - root.top);
    for (int i = 0; i < plan->n_alone; i++)
        root.total += s.alone[i].probability = v_exp(u[plan->alone[i]] - root.origin - root.top);
    root.total = v_select(valid, root.total, v_set(NAN));
    return root;
}

INLINE vd cross_capped_exp(vd x) { return v_exp(v_min(v_set(CROSS_MOST_LOG), x)); }

/* The one-sided derivatives in allocations that are 0. G is linear in such an allocation if lambda is 1 or the nest
   is otherwise empty. Else it moves with alpha^(1 / lambda), whose slope is 0 or infinite.
   `log_chosen` is log(G P(chosen)), from the origin. */
static void cross_boundary_gradient(const kernel_instance *kernel, const vd *u, cross_root root, vd log_chosen,
                                    cross_state s, vd *gradient) {
    const cross_plan *plan = kernel->plan;
    const vd log_all = root.top + v_log(root.total);
    for (int m = 0, l = 0; m < plan->n_nests; m++) {
        const cross_nest_state *nest = s.nests + m;
        const vd lambda = u[kernel->spec->n_alternatives + m];
        const vm linear = m_or(v_equal(lambda, v_set(1)), v_equal(nest->logsum, v_set(-DBL_MAX)));
        const vm steep = m_and(m_not(linear), v_less(v_set(1), lambda));
        for (const int end = l + plan->size[m]; l < end; l++) {
            const cross_link link = plan->links[l];
            if (!link.allocation) continue;
            const vm is_zero = v_less(u[link.allocation], v_set(CROSS_ROUNDING));
            const vd utility = u[link.alternative] - root.origin, is_chosen = s.links[l].is_chosen;
            const vd log_within = (utility - nest->logsum) * nest->mu;
            const vd leading = is_chosen * nest->mu * cross_capped_exp(nest->logsum + log_within - log_chosen) +
                               nest->rival_slope * cross_capped_exp(log_within);
            s.boundary[l].probability = v_keep(m_and(is_zero, linear), cross_capped_exp(utility - log_all));
            s.boundary[l].posterior =
                v_keep(m_and(is_zero, linear), is_chosen * cross_capped_exp(utility - log_chosen));
            gradient[link.allocation] += s.boundary[l].posterior - s.boundary[l].probability +
                                         v_keep(m_and(is_zero, steep), CROSS_STEEP * leading);
        }
    }
}

/* Adds one nest's part of the gradient, and returns the lanes in which one of its allocations is 0. */
INLINE vm cross_nest_gradient(const cross_link *links, int size, const vd *u, cross_link_state *state,
                              cross_nest_state *nest, vd *gradient, vd *in_lambda) {
    const vd own = nest->posterior * nest->mu, rival_slope = nest->posterior - own - nest->probability;
    vd entropy = v_zero(), variance = v_zero(), chosen_log = v_zero();
    vm any_zero = m_from_bits(0);
    for (int l = 0; l < size; l++) {
        state[l].log_within = v_keep(is_available(state[l].log_within), state[l].log_within);
        entropy -= state[l].within * state[l].log_within;
    }
    for (int l = 0; l < size; l++) {
        const vd centred = state[l].log_within += entropy;
        const vd slope = state[l].is_chosen * own + state[l].within * rival_slope;
        variance += state[l].within * centred * centred;
        chosen_log += state[l].is_chosen * centred;
        gradient[links[l].alternative] += slope;
        if (links[l].allocation) {
            const vd alpha = u[links[l].allocation];
            const vm is_zero = v_less(alpha, v_set(CROSS_ROUNDING));
            const vd inverse = state[l].inverse = v_keep(m_not(is_zero), 1.0 / alpha);
            gradient[links[l].allocation] = slope * inverse;
            state[l].slope = slope * inverse * inverse;
            any_zero = m_or(any_zero, is_zero);
        }
    }
    nest->rival_slope = rival_slope, nest->entropy = entropy, nest->variance = variance, nest->chosen_log = chosen_log;
    *in_lambda = (nest->posterior - nest->probability) * entropy - own * chosen_log;
    return any_zero;
}

static vd cross_evaluate(const kernel_instance *kernel, const vd *u, vd chosen, int order, vd *gradient, vd *state) {
    const cross_plan *plan = kernel->plan;
    const int n = kernel->spec->n_alternatives;
    const cross_state s = cross_lay_out(plan, state);
    const cross_root root = cross_sweep_up(kernel, u, s);
    vd top = v_set(-DBL_MAX), total = v_zero();
    for (int m = 0, l = 0; m < plan->n_nests; m++) {
        vd log_within = v_set(-INFINITY);
        for (const int end = l + plan->size[m]; l < end; l++) {
            const vm is_chosen = v_equal(chosen, v_set(plan->links[l].alternative));
            log_within = v_select(is_chosen, s.links[l].log_within, log_within);
            s.links[l].is_chosen = v_keep(is_chosen, v_set(1));
        }
        top = v_max(top, s.nests[m].posterior = s.nests[m].logsum + log_within);
    }
    for (int i = 0; i < plan->n_alone; i++) {
        const vm is_chosen = v_equal(chosen, v_set(plan->alone[i]));
        top = v_select(is_chosen, u[plan->alone[i]] - root.origin, top);
        total += s.alone[i].posterior = v_keep(is_chosen, v_set(1));
    }
    for (int m = 0; m < plan->n_nests; m++) total += s.nests[m].posterior = v_exp(s.nests[m].posterior - top);
    const vd over_all = 1.0 / root.total, log_p = top - root.top + v_log(total * over_all);
    if (order == 0) return log_p;

    const vd over_chosen = 1.0 / total;
    vm any_zero = m_from_bits(0);
    for (int j = 0; j < n; j++) gradient[j] = v_zero();
    for (int i = 0; i < plan->n_alone; i++)
        gradient[plan->alone[i]] = s.alone[i].posterior - (s.alone[i].probability *= over_all);
    for (int m = 0, first = 0; m < plan->n_nests; first += plan->size[m++]) {
        s.nests[m].probability *= over_all, s.nests[m].posterior *= over_chosen;
        any_zero = m_or(any_zero, cross_nest_gradient(plan->links + first, plan->size[m], u, s.links + first,
                                                      s.nests + m, gradient, gradient + n + m));
    }
    *s.on_boundary = v_set(m_any(any_zero));
    if (m_any(any_zero)) cross_boundary_gradient(kernel, u, root, top + v_log(total), s, gradient);
    return log_p;
}

/* `all` and `chosen` are the changes of log G and of log(G P(chosen)) along the direction.
   At an allocation of 0, second derivatives that have no finite value are left out. */
static void cross_curvature(const kernel_instance *kernel, vd *state, const vd *direction, vd *out) {
    const cross_plan *plan = kernel->plan;
    const cross_link *links = plan->links;
    const int n = kernel->spec->n_alternatives, n_nests = plan->n_nests, n_alone = plan->n_alone;
    const cross_state s = cross_lay_out(plan, state);
    const int on_boundary = v_lane(*s.on_boundary, 0) != 0;
    vd all = v_zero(), chosen = v_zero();
    for (int m = 0, l = 0; m < n_nests; m++) {
        cross_nest_state *nest = s.nests + m;
        const vd d_lambda = direction[n + m];
        vd mean = v_zero(), covariance = v_zero(), own = v_zero();
        for (const int end = l + plan->size[m]; l < end; l++) {
            cross_link_state *link = s.links + l;
            vd change = direction[links[l].alternative];
            if (links[l].allocation) change += direction[links[l].allocation] * link->inverse;
            const vd weighted = link->within * change;
            mean += weighted, covariance += weighted * link->log_within, own += link->is_chosen * change;
            link->change = change;
            out[links[l].alternative] = v_zero();
        }
        const vd logsum_change = mean + nest->entropy * d_lambda;
        const vd chosen_change = nest->mu * (own - mean - nest->chosen_log * d_lambda);
        nest->mean_change = mean, nest->logsum_change = logsum_change, nest->chosen_change = chosen_change;
        nest->entropy_change = nest->mu * (nest->variance * d_lambda - covariance);
        all += nest->probability * logsum_change;
        chosen += nest->posterior * (logsum_change + chosen_change);
    }
    for (int i = 0; i < n_alone; i++) {
        all += s.alone[i].probability * direction[plan->alone[i]];
        chosen += s.alone[i].posterior * direction[plan->alone[i]];
    }
    for (int l = 0; on_boundary && l < plan->n_links; l++)
        if (links[l].allocation) {
            all += s.boundary[l].probability * direction[links[l].allocation];
            chosen += s.boundary[l].posterior * direction[links[l].allocation];
        }

    for (int i = 0; i < n_alone; i++) out[plan->alone[i]] = s.alone[i].probability * (all - direction[plan->alone[i]]);
    for (int m = 0, l = 0; m < n_nests; m++) {
        const cross_nest_state *nest = s.nests + m;
        const vd d_lambda = direction[n + m], own = nest->posterior * nest->mu;
        const vd d_posterior = nest->posterior * (nest->logsum_change + nest->chosen_change - chosen);
        const vd d_gap = d_posterior - nest->probability * (nest->logsum_change - all);
        const vd d_own = nest->mu * (d_posterior - own * d_lambda);
        const vd scaled_slope = nest->rival_slope * nest->mu, common = d_gap - d_own - scaled_slope * nest->mean_change;
        out[n + m] = d_gap * nest->entropy + nest->rival_slope * nest->entropy_change - d_own * nest->chosen_log -
                     own * nest->chosen_change;
        for (const int end = l + plan->size[m]; l < end; l++) {
            const cross_link_state *link = s.links + l;
            const vd d_slope = link->is_chosen * d_own +
                               link->within * (scaled_slope * (link->change - link->log_within * d_lambda) + common);
            out[links[l].alternative] += d_slope;
            if (links[l].allocation)
                out[links[l].allocation] = d_slope * link->inverse - link->slope * direction[links[l].allocation];
        }
    }
    for (int l = 0; on_boundary && l < plan->n_links; l++)
        if (links[l].allocation) {
            const cross_boundary_state at_zero = s.boundary[l];
            const vd change = direction[links[l].alternative];
            out[links[l].alternative] += (at_zero.posterior - at_zero.probability) * direction[links[l].allocation];
            out[links[l].allocation] += at_zero.posterior * (change - chosen) - at_zero.probability * (change - all);
        }
}

/* The logsum's derivatives in the lambdas and allocations. One that is 0 rests on its bound, and gets none. */
static void cross_logsum_gradient(const cross_plan *plan, int n, const vd *u, cross_state s, vd total, vd *gradient) {
    for (int m = 0, l = 0; m < plan->n_nests; m++) {
        const vd probability = s.nests[m].probability / total;
        vd entropy = v_zero();
        for (const int end = l + plan->size[m]; l < end; l++) {
            const cross_link_state *link = s.links + l;
            const int at = plan->links[l].allocation;
            entropy -= v_keep(is_available(link->log_within), link->within * link->log_within);
            if (at) gradient[at] = probability * link->within / v_max(u[at], v_set(CROSS_ROUNDING));
        }
        gradient[n + m] = probability * entropy;
    }
}

static vd cross_predict(const kernel_instance *kernel, const vd *u, vd *log_p, vd *gradient, vd *state) {
    const cross_plan *plan = kernel->plan;
    const int n = kernel->spec->n_alternatives;
    const cross_state s = cross_lay_out(plan, state);
    const cross_root root = cross_sweep_up(kernel, u, s);
    const vd log_total = v_log(root.total);
    if (gradient) cross_logsum_gradient(plan, n, u, s, root.total, gradient);
    vd *top = log_p, *total = s.spare;
    for (int j = 0; j < n; j++) top[j] = v_set(-DBL_MAX), total[j] = v_zero();
    for (int m = 0, l = 0; m < plan->n_nests; m++)
        for (const int end = l + plan->size[m]; l < end; l++) {
            const int j = plan->links[l].alternative;
            top[j] = v_max(top[j], s.links[l].log_within += s.nests[m].logsum);
        }
    for (int l = 0; l < plan->n_links; l++) {
        const int j = plan->links[l].alternative;
        total[j] += v_exp(s.links[l].log_within - top[j]);
    }
    for (int i = 0; i < plan->n_alone; i++) {
        const int j = plan->alone[i];
        top[j] = u[j] - root.origin, total[j] = v_set(1);
    }
    for (int j = 0; j < n; j++) log_p[j] = top[j] - root.top + (v_log(total[j]) - log_total);
    for (int j = 0; gradient && j < n; j++) gradient[j] = v_exp(log_p[j]);
    return root.origin + root.top + log_total;
}

static const kernel_methods cross_nested_methods = {
    .prepare = cross_prepare,
    .state_size = cross_state_size,
    .cost = cross_cost,
    .evaluate = cross_evaluate,
    .curvature = cross_curvature,
    .predict = cross_predict,
};
