/* Nested logit of any depth, with a lambda that may differ by case.

   W is an alternative's utility, or a nest's composite utility: lambda log sum exp(W / lambda) over its members.
   Member c of nest m has the conditional probability q = exp(l), where l = (W_c - W_m) / lambda, and log P is
   the sum of l along the path to the choice. With a = 1 on that path and 0 off it, and G = dlogP / dW,

       G_c = (a_c - a_m q) / lambda + q G_m,    G_root = 0,    dlogP / dlambda = -sum over members of G_c l.

   So one sweep up the tree gives the value, one down the gradient, and their derivatives the curvature. */

#include "nested_tree.c"

#include "nested_links.c"

/* What is kept of each member, in the order of the plan's list. All is 0 where it is unavailable. */
typedef struct {
    vd q, l;
    vd residual;  /* (a_c - a_m q) / lambda^2 */
    vd curvature; /* dG_c / dW_c with the nest held: q (G_m - a_m / lambda) / lambda */
    vd slope;     /* G_c / lambda */
} nested_member;

typedef struct {
    nested_member *member;
    nested_scale *scale;
    vd *utility, *on_path; /* by node, with the root last */
} nested_state;

INLINE nested_state nested_lay_out(const nested_plan *plan, vd *state) {
    const int64_t n_nodes = plan->n_alternatives + plan->n_nests;
    nested_state s;
    s.member = (nested_member *)state;
    s.scale = (nested_scale *)(s.member + n_nodes);
    s.utility = (vd *)(s.scale + plan->n_nests + 1);
    s.on_path = s.utility + n_nodes + 1;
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

/* Leaves each member's q and l, and the nest's utility, as they are before the sum of q is divided out. */
INLINE void nested_exponentiate(const nested_plan *plan, nested_nest nest, nested_state s) {
    nested_scale *scale = s.scale + nest.id;
    vd top = v_set(-INFINITY), total = v_zero();
    for (int c = nest.first; c < nest.last; c++) top = v_max(top, s.utility[plan->member[c]]);
    const vd shift = v_keep(is_available(top), top), inverse = scale->inverse;
    for (int c = nest.first; c < nest.last; c++) {
        s.member[c].l = (s.utility[plan->member[c]] - shift) * inverse;
        total += s.member[c].q = v_exp(s.member[c].l);
    }
    s.utility[plan->n_alternatives + nest.id] = top;
    scale->total = v_max(v_set(1), total); /* an empty nest's is 0, and any other's at least 1 */
}

INLINE void nested_normalise(const nested_plan *plan, nested_nest nest, nested_state s) {
    nested_scale *scale = s.scale + nest.id;
    const vd log_total = v_log(scale->total), inverse = 1.0 / scale->total;
    vd entropy = v_zero();
    s.utility[plan->n_alternatives + nest.id] += scale->lambda * log_total;
    for (int c = nest.first; c < nest.last; c++) {
        nested_member *member = s.member + c;
        member->q *= inverse;
        member->l = v_keep(is_available(s.utility[plan->member[c]]), member->l - log_total);
        entropy -= member->q * member->l;
    }
    scale->entropy = entropy;
}

/* Fills the lambdas, each node's utility less the largest utility, and each member's q and l. Returns the logsum. */
INLINE vd nested_sweep_up(const nested_plan *plan, const vd *u, nested_state s) {
    const int n = plan->n_alternatives;
    vd largest = u[0];
    nested_lambdas(plan, u + n, s.scale);
    for (int j = 1; j < n; j++) largest = v_max(largest, u[j]);
    for (int j = 0; j < n; j++) s.utility[j] = u[j] - largest;
    /* A whole level's exps come before its logs, so that the processor can overlap those of different nests. */
    for (int next = plan->n_nests, done = next; done >= 0;) {
        while (next >= 0 && plan->nest[next].depth == plan->nest[done].depth)
            nested_exponentiate(plan, plan->nest[next--], s);
        while (done > next) nested_normalise(plan, plan->nest[done--], s);
    }
    return largest + s.utility[n + plan->n_nests];
}

/* A nest's place in `gradient` holds its G, from its parent, until its own turn comes. */
INLINE void nested_sweep_down(const nested_plan *plan, nested_state s, int order, vd *gradient) {
    const int n = plan->n_alternatives;
    for (int c = 0; c < plan->nest[0].last; c++) gradient[plan->member[c]] = s.on_path[plan->member[c]] - s.member[c].q;
    for (int i = 1; i <= plan->n_nests; i++) {
        const nested_nest nest = plan->nest[i];
        const vd inverse = s.scale[nest.id].inverse, on_path = s.on_path[n + nest.id], above = gradient[n + nest.id];
        const vd in_q = (above - on_path * inverse) * inverse;
        vd in_lambda = v_zero();
        for (int c = nest.first; c < nest.last; c++) {
            nested_member *member = s.member + c;
            const vd residual = (s.on_path[plan->member[c]] - on_path * member->q) * inverse;
            const vd slope = residual + member->q * above;
            in_lambda -= slope * member->l;
            gradient[plan->member[c]] = slope;
            if (order < 2) continue;
            member->residual = residual * inverse;
            member->curvature = member->q * in_q;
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
    nested_sweep_up(plan, u, s);
    for (int i = plan->n_nests; i >= 0; i--) {
        const nested_nest nest = plan->nest[i];
        vd on_path = v_zero();
        for (int c = nest.first; c < nest.last; c++) {
            on_path += s.on_path[plan->member[c]];
            log_p += s.on_path[plan->member[c]] * s.member[c].l;
        }
        s.on_path[n + nest.id] = on_path;
    }
    if (order > 0) nested_sweep_down(plan, s, order, gradient);
    return log_p;
}

/* A nest's changes along a direction: of its lambda, its W and its G; and so far, of dlogP / dlambda. */
typedef struct {
    vd lambda, utility, slope, in_lambda;
} nested_changes;

/* Returns the change of a member's G, given that of its W. */
INLINE vd nested_member_change(const nested_member *member, vd change, nested_changes *nest) {
    const vd excess = change - member->l * nest->lambda - nest->utility; /* lambda times the change of l */
    const vd slope = member->curvature * excess - member->residual * nest->lambda + member->q * nest->slope;
    nest->in_lambda -= member->slope * excess + slope * member->l;
    return slope;
}

/* A nest's place in `out` holds the change of its W, then that of its G, and at last the result. */
INLINE void nested_hessian_product(const nested_plan *restrict plan, nested_state s, const vd *restrict direction,
                                   vd *restrict out, int linked) {
    const int n = plan->n_alternatives;
    const int32_t *node = plan->member;
    const nested_nest *root = plan->nest, *deepest = root + plan->n_nests;
    if (linked) nested_link_changes(plan, s.scale, direction + n);
    for (const nested_nest *nest = deepest; nest > root; nest--) {
        nested_scale *scale = s.scale + nest->id;
        vd change = scale->entropy * (linked ? scale->lambda_change : direction[n + nest->id]);
        for (int c = nest->first; c < nest->last; c++)
            change += s.member[c].q * (node[c] < n ? direction : out)[node[c]];
        out[n + nest->id] = scale->change = change;
    }
    vd mean = v_zero();
    for (int c = 0; c < root->last; c++) mean += s.member[c].q * (node[c] < n ? direction : out)[node[c]];
    for (int c = 0; c < root->last; c++)
        out[node[c]] = s.member[c].q * (mean - (node[c] < n ? direction : out)[node[c]]);
    for (const nested_nest *nest = root + 1; nest <= deepest; nest++) {
        const nested_scale *scale = s.scale + nest->id;
        const vd d_lambda = linked ? scale->lambda_change : direction[n + nest->id];
        nested_changes changes = {d_lambda, scale->change, out[n + nest->id], v_zero()};
        for (int c = nest->first; c < nest->last; c++)
            out[node[c]] = nested_member_change(s.member + c, (node[c] < n ? direction : out)[node[c]], &changes);
        out[n + nest->id] = changes.in_lambda;
    }
    if (linked) nested_link_curvature(plan, s.scale, direction + n, out + n);
}

/* The same for the usual tree, with no links and no nest in another. Looking up less saves a quarter of the time. */
INLINE void nested_two_level_product(const nested_plan *restrict plan, nested_state s, const vd *restrict direction,
                                     vd *restrict out) {
    const int64_t n = plan->n_alternatives, n_nests = plan->n_nests, n_alone = plan->nest[0].last - n_nests;
    const int32_t *node = plan->member;
    const nested_nest *nest = plan->nest + 1; /* in the order of their ids, as they are among the root's members */
    const nested_member *in_root = s.member + n_alone;
    vd mean = v_zero();
    for (int64_t m = 0, c = n_alone + n_nests; m < n_nests; m++) {
        vd change = s.scale[m].entropy * direction[n + m];
        for (; c < nest[m].last; c++) change += s.member[c].q * direction[node[c]];
        out[n + m] = change;
        mean += in_root[m].q * change;
    }
    for (int64_t c = 0; c < n_alone; c++) mean += s.member[c].q * direction[node[c]];
    for (int64_t c = 0; c < n_alone; c++) out[node[c]] = s.member[c].q * (mean - direction[node[c]]);
    for (int64_t m = 0, c = n_alone + n_nests; m < n_nests; m++) {
        nested_changes changes = {direction[n + m], out[n + m], in_root[m].q * (mean - out[n + m]), v_zero()};
        for (; c < nest[m].last; c++) out[node[c]] = nested_member_change(s.member + c, direction[node[c]], &changes);
        out[n + m] = changes.in_lambda;
    }
}

static void nested_curvature(const kernel_instance *kernel, vd *state, const vd *direction, vd *out) {
    const nested_plan *plan = kernel->plan;
    const nested_state s = nested_lay_out(plan, state);
    if (plan->linked) nested_hessian_product(plan, s, direction, out, 1);
    else if (plan->nest[plan->n_nests].depth > 1) nested_hessian_product(plan, s, direction, out, 0);
    else nested_two_level_product(plan, s, direction, out);
}

static vd nested_predict(const kernel_instance *kernel, const vd *u, vd *log_p, vd *gradient, vd *state) {
    const nested_plan *plan = kernel->plan;
    const nested_state s = nested_lay_out(plan, state);
    const int n = plan->n_alternatives;
    const vd logsum = nested_sweep_up(plan, u, s);
    vd *log_marginal = s.utility; /* now the log of each node's probability */
    log_marginal[n + plan->n_nests] = v_zero();
    for (const nested_nest *nest = plan->nest; nest <= plan->nest + plan->n_nests; nest++)
        for (int c = nest->first; c < nest->last; c++)
            log_marginal[plan->member[c]] = log_marginal[n + nest->id] + s.member[c].l;
    for (int j = 0; j < n; j++) log_p[j] = v_select(is_available(u[j]), log_marginal[j], u[j]);
    if (!gradient) return logsum;
    for (int j = 0; j < n; j++) gradient[j] = v_exp(log_p[j]);
    for (int m = 0; m < plan->n_nests; m++) gradient[n + m] = v_exp(log_marginal[n + m]) * s.scale[m].entropy;
    if (plan->linked) nested_link_gradient(plan, s.scale, gradient + n);
    return logsum;
}

static int nested_respond(const kernel_instance *kernel, vd *state, const vd *direction, int again, vd *out) {
    const nested_plan *plan = kernel->plan;
    const nested_state s = nested_lay_out(plan, state);
    const int n = plan->n_alternatives;
    vd *change = s.on_path; /* by node: of its W, and then of the log of its probability */
    (void)again;
    memcpy(change, direction, (size_t)n * sizeof *change);
    nested_link_changes(plan, s.scale, direction + n);
    for (const nested_nest *nest = plan->nest + plan->n_nests; nest >= plan->nest; nest--) {
        nested_scale *scale = s.scale + nest->id;
        vd own = scale->entropy * scale->lambda_change;
        for (int c = nest->first; c < nest->last; c++) own += s.member[c].q * change[plan->member[c]];
        change[n + nest->id] = scale->change = own;
    }
    change[n + plan->n_nests] = v_zero();
    for (const nested_nest *nest = plan->nest; nest <= plan->nest + plan->n_nests; nest++) {
        const nested_scale *scale = s.scale + nest->id;
        for (int c = nest->first; c < nest->last; c++) {
            vd *own = change + plan->member[c];
            *own =
                change[n + nest->id] + (*own - scale->change - s.member[c].l * scale->lambda_change) * scale->inverse;
        }
    }
    memcpy(out, change, (size_t)n * sizeof *out);
    return 1;
}

static const kernel_methods nested_methods = {
    .prepare = nested_prepare,
    .state_size = nested_state_size,
    .cost = nested_cost,
    .evaluate = nested_evaluate,
    .curvature = nested_curvature,
    .predict = nested_predict,
    .respond = nested_respond,
};
