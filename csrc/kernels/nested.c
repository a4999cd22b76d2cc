/* Nested logit of any depth, with a lambda that may differ by case.

   An alternative's worth W is its utility, and a nest's is lambda log sum exp(W / lambda) over its members.
   Member c of nest m has the conditional probability q = exp(l), where l = (W_c - W_m) / lambda, and log P is
   the sum of l along the path to the choice. With a = 1 on that path and 0 off it, and G = dlogP / dW,

       G_c = (a_c - a_m q) / lambda + q G_m,    G_root = 0,    dlogP / dlambda = -sum over members of G_c l.

   So one sweep up the tree gives the value, one down the gradient, and their derivatives the curvature. */

#include "nested_tree.c"

#include "nested_links.c"

/* What is kept of each member, in the order of the plan's list. All is 0 where it is unavailable. */
typedef struct {
    vd q, l;
    vd surprise; /* (a_c - a_m q) / lambda^2 */
    vd pull;     /* q (G_m - a_m / lambda) / lambda */
    vd slope;    /* G_c / lambda */
} nested_member;

typedef struct {
    nested_member *member;
    nested_scale *scale;
    vd *worth, *on_path; /* by node, with the root last */
} nested_state;

INLINE nested_state nested_lay_out(const nested_plan *plan, vd *state) {
    const int64_t n_nodes = plan->n_alternatives + plan->n_nests;
    nested_state s;
    s.member = (nested_member *)state;
    s.scale = (nested_scale *)(s.member + n_nodes);
    s.worth = (vd *)(s.scale + plan->n_nests + 1);
    s.on_path = s.worth + n_nodes + 1;
    return s;
}

static int64_t nested_state_size(const kernel_instance *kernel) {
    const int64_t n_nests = kernel->spec->n_structural, n_nodes = kernel->spec->n_alternatives + n_nests;
    const int64_t member = sizeof(nested_member) / sizeof(vd), scale = sizeof(nested_scale) / sizeof(vd);
    return n_nodes * member + (n_nests + 1) * scale + 2 * (n_nodes + 1);
}

static double nested_cost(const kernel_instance *kernel) {
    return 50 + 45.0 * kernel->spec->n_alternatives + 130.0 * kernel->spec->n_structural;
}

/* Fills the lambdas, each node's worth less the largest utility, and each member's q and l. Returns the logsum. */
INLINE vd nested_climb(const nested_plan *plan, const vd *u, nested_state s) {
    const int n = plan->n_alternatives;
    vd largest = u[0];
    for (int j = 1; j < n; j++) largest = v_max(largest, u[j]);
    for (int j = 0; j < n; j++) s.worth[j] = u[j] - largest;
    nested_lambdas(plan, u + n, s.scale);
    for (int i = plan->n_nests; i >= 0; i--) {
        const nested_nest nest = plan->nest[i];
        nested_scale *scale = s.scale + nest.id;
        vd top = v_set(-INFINITY), total = v_zero(), entropy = v_zero();
        for (int c = nest.first; c < nest.last; c++) top = v_max(top, s.worth[plan->member[c]]);
        const vd shift = v_keep(is_available(top), top);
        for (int c = nest.first; c < nest.last; c++) {
            const vd worth = s.worth[plan->member[c]], l = (worth - shift) * scale->inverse;
            s.member[c].l = l;
            total += s.member[c].q = v_exp(l);
        }
        total = v_max(v_set(1), total); /* an empty nest's is 0, and any other's at least 1 */
        const vd log_total = v_log(total), inverse = 1.0 / total;
        for (int c = nest.first; c < nest.last; c++) {
            nested_member *member = s.member + c;
            member->q *= inverse;
            member->l = v_keep(is_available(s.worth[plan->member[c]]), member->l - log_total);
            entropy -= member->q * member->l;
        }
        scale->entropy = entropy;
        s.worth[n + nest.id] = top + scale->lambda * log_total;
    }
    return largest + s.worth[n + plan->n_nests];
}

/* A nest's place in `gradient` holds its G, from its parent, until its own turn comes. */
INLINE void nested_descend(const nested_plan *plan, nested_state s, int order, vd *gradient) {
    const int n = plan->n_alternatives;
    for (int c = 0; c < plan->nest[0].last; c++) gradient[plan->member[c]] = s.on_path[plan->member[c]] - s.member[c].q;
    for (int i = 1; i <= plan->n_nests; i++) {
        const nested_nest nest = plan->nest[i];
        const vd inverse = s.scale[nest.id].inverse, on_path = s.on_path[n + nest.id], above = gradient[n + nest.id];
        const vd pull = (above - on_path * inverse) * inverse;
        vd in_lambda = v_zero();
        for (int c = nest.first; c < nest.last; c++) {
            nested_member *member = s.member + c;
            const vd surprise = (s.on_path[plan->member[c]] - on_path * member->q) * inverse;
            const vd slope = surprise + member->q * above;
            in_lambda -= slope * member->l;
            gradient[plan->member[c]] = slope;
            if (order < 2) continue;
            member->surprise = surprise * inverse;
            member->pull = member->q * pull;
            member->slope = slope * inverse;
        }
        gradient[n + nest.id] = in_lambda;
    }
    if (plan->linked) nested_link_gradient(plan, s.scale, gradient + n);
}

static vd nested_evaluate(const kernel_instance *kernel, const vd *u, vd chosen, int order, vd *gradient, vd *state) {
    const nested_plan *plan = kernel->plan;
    const nested_state s = nested_lay_out(plan, state);
    const int n = plan->n_alternatives;
    vd position = v_zero(), log_p = v_zero();
    for (int j = 0; j < n; j++, position += 1.0) s.on_path[j] = v_keep(v_equal(chosen, position), v_set(1));
    nested_climb(plan, u, s);
    for (int i = plan->n_nests; i >= 0; i--) {
        const nested_nest nest = plan->nest[i];
        vd on_path = v_zero();
        for (int c = nest.first; c < nest.last; c++) {
            on_path += s.on_path[plan->member[c]];
            log_p += s.on_path[plan->member[c]] * s.member[c].l;
        }
        s.on_path[n + nest.id] = on_path;
    }
    if (order > 0) nested_descend(plan, s, order, gradient);
    return log_p;
}

/* The change of a nest's worth that its members cause. Those that are nests have left theirs in `out`. */
INLINE vd nested_mean_change(const nested_plan *plan, const nested_nest *nest, const nested_member *member,
                             const vd *direction, const vd *out) {
    vd mean = v_zero();
    for (int c = nest->first; c < nest->last; c++) {
        const int node = plan->member[c];
        mean += member[c].q * (node < plan->n_alternatives ? direction : out)[node];
    }
    return mean;
}

/* A nest's place in `out` holds the change of its W, then that of its G, and at last the result. */
INLINE void nested_bend(const nested_plan *plan, nested_state s, const vd *restrict direction, vd *restrict out,
                        int linked) {
    const int n = plan->n_alternatives;
    const nested_nest *root = plan->nest, *deepest = root + plan->n_nests;
    if (linked) nested_link_changes(plan, s.scale, direction + n);
    for (const nested_nest *nest = deepest; nest > root; nest--) {
        nested_scale *scale = s.scale + nest->id;
        const vd d_lambda = linked ? scale->lambda_change : direction[n + nest->id];
        out[n + nest->id] = scale->change =
            nested_mean_change(plan, nest, s.member, direction, out) + scale->entropy * d_lambda;
    }
    const vd mean = nested_mean_change(plan, root, s.member, direction, out);
    for (int c = 0; c < root->last; c++) {
        const int node = plan->member[c];
        out[node] = s.member[c].q * (mean - (node < n ? direction : out)[node]);
    }
    for (const nested_nest *nest = root + 1; nest <= deepest; nest++) {
        const nested_scale *scale = s.scale + nest->id;
        const vd d_lambda = linked ? scale->lambda_change : direction[n + nest->id];
        const vd change = scale->change, above = out[n + nest->id];
        vd in_lambda = v_zero();
        for (int c = nest->first; c < nest->last; c++) {
            const nested_member *member = s.member + c;
            const int node = plan->member[c];
            const vd excess = (node < n ? direction : out)[node] - change - member->l * d_lambda; /* lambda dl */
            const vd d_slope = member->pull * excess - member->surprise * d_lambda + member->q * above;
            in_lambda -= member->slope * excess + d_slope * member->l;
            out[node] = d_slope;
        }
        out[n + nest->id] = in_lambda;
    }
    if (linked) nested_link_curvature(plan, s.scale, direction + n, out + n);
}

static void nested_curvature(const kernel_instance *kernel, vd *state, const vd *direction, vd *out) {
    const nested_plan *plan = kernel->plan;
    if (plan->linked) nested_bend(plan, nested_lay_out(plan, state), direction, out, 1);
    else nested_bend(plan, nested_lay_out(plan, state), direction, out, 0);
}

static vd nested_predict(const kernel_instance *kernel, const vd *u, vd *log_p, vd *state) {
    const nested_plan *plan = kernel->plan;
    const nested_state s = nested_lay_out(plan, state);
    const int n = plan->n_alternatives;
    const vd logsum = nested_climb(plan, u, s);
    vd *reach = s.worth; /* now the log of each node's probability */
    reach[n + plan->n_nests] = v_zero();
    for (const nested_nest *nest = plan->nest; nest <= plan->nest + plan->n_nests; nest++)
        for (int c = nest->first; c < nest->last; c++) reach[plan->member[c]] = reach[n + nest->id] + s.member[c].l;
    for (int j = 0; j < n; j++) log_p[j] = v_select(is_available(u[j]), reach[j], u[j]);
    return logsum;
}

static const kernel_methods nested_methods = {
    nested_prepare, nested_state_size, nested_cost, nested_evaluate, nested_curvature, nested_predict, NULL,
};
