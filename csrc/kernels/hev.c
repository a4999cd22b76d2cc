/* The heteroscedastic extreme value model of Bhat (1995): independent Gumbel errors, each with its own scale. */

#ifdef __GNUC__
#define HEV_UNROLL _Pragma("GCC unroll 12")
#define HEV_NOINLINE static __attribute__((noinline)) /* keeps a rare path's registers out of a common one */
#else
#define HEV_UNROLL
#define HEV_NOINLINE static
#endif

#include "hev_plan.c"

#include "hev_integral.c"

#include "hev_by_case.c"
#include "hev_hessian.c"
#include "hev_laguerre.c"

INLINE int hev_is_by_case(const kernel_instance *kernel) { return kernel->spec->n_structure > 0; }

static hf_status hev_prepare(const hf_kernel *spec, const double *structural, void **out) {
    if (spec->n_structural != spec->n_alternatives || spec->n_constants % 2 || spec->n_constants > INT32_MAX)
        return HF_BAD_KERNEL;
    return spec->n_structure ? hev_all_rules(out) : hev_common_plan(spec, structural, out);
}

INLINE int64_t hev_cases_size(int64_t n) { return 5 * n + 3 * hev_count_columns(n); }

INLINE hev_cases hev_lay_out(int64_t n, vd *room, vd *mass) {
    return (hev_cases){room, room + n, room + 2 * n, room + 3 * n, room + 4 * n, room + 5 * n, mass};
}

/* The state, for a large choice set or a prediction: the cases, then these. A small set's holds only its Hessian
   and the masses; the rest is on the stack, which keeps a batch of cases in the first-level cache. */
typedef struct {
    hev_cases cases;
    vd *by_node, *by_column, *has_rivals;
} hev_state;

INLINE hev_state hev_lay_out_state(const hev_plan *plan, int n, vd *state) {
    vd *mass = state + hev_cases_size(n), *by_node = mass + plan->n_nodes, *has_rivals = by_node + plan->n_nodes;
    return (hev_state){hev_lay_out(n, state, mass), by_node, has_rivals + 1, has_rivals};
}

static int64_t hev_working_size(const hf_kernel *spec, int64_t n_nodes) {
    const int n = spec->n_alternatives;
    const int64_t size = hev_cases_size(n) + 2 * n_nodes + 1 + 3 * hev_count_columns(n);
    return laguerre_size(spec) > size ? laguerre_size(spec) : size;
}

/* Where scales differ by case, their plan follows the rest of the state. */
INLINE hev_plan *hev_own_plan(const kernel_instance *kernel, vd *state) {
    return (hev_plan *)(state + hev_working_size(kernel->spec, HEV_MOST_NODES));
}

static int64_t hev_state_size(const kernel_instance *kernel) {
    if (hev_is_by_case(kernel))
        return hev_working_size(kernel->spec, HEV_MOST_NODES) + hev_by_case_size(kernel->spec->n_alternatives);
    return hev_working_size(kernel->spec, ((const hev_plan *)kernel->plan)->n_nodes);
}

static double hev_cost(const kernel_instance *kernel) {
    const double n = kernel->spec->n_alternatives, n_columns = (double)hev_count_columns(kernel->spec->n_alternatives);
    if (kernel->spec->n_constants) return 15 * (n + 1) * (double)kernel->spec->n_constants;
    if (hev_is_by_case(kernel)) return 60 * n + (16 + 16 * n + 3 * n_columns) * 24;
    return 60 * n + (16 + n + 2 * n_columns) * ((const hev_plan *)kernel->plan)->n_nodes;
}

INLINE vd hev_evaluate_with(const hev_plan *plan, const int by_case, int n, const vd *u, vd chosen, int order,
                            vd *gradient, vd *state) {
    vd stack[5 * HEV_MOST_DENSE + 3 * (HEV_MOST_DENSE * (HEV_MOST_DENSE + 1) / 2 + HEV_BLOCK)], own_rate, total;
    const hev_state large = hev_lay_out_state(plan, n, state);
    const hev_cases c = n <= HEV_MOST_DENSE ? hev_lay_out(n, stack, state) : large.cases;
    const vd log_p = hev_integrate(plan, by_case, n, u, chosen, &c, &own_rate, &total);
    if (order == 1) {
        hev_moments(plan, by_case, n, 2, c.mass, c.moments);
        hev_gradient(plan, by_case, n, 2, &c, own_rate, gradient);
    } else if (order == 2) {
        hev_moments(plan, by_case, plan->n_columns, 3, c.mass, c.moments);
        const vd inverse = hev_gradient(plan, by_case, n, 3, &c, own_rate, gradient);
        if (n <= HEV_MOST_DENSE) {
            hev_store_hessian(plan, by_case, n, &c, inverse, state);
        } else {
            for (int node = 0; node < plan->n_nodes; node++) c.mass[node] *= 1.0 / total;
            *large.has_rivals = v_keep(hev_has_rivals(n, u), v_set(1));
        }
    }
    return log_p;
}

HEV_NOINLINE vd hev_evaluate_by_case(const kernel_instance *kernel, const vd *u, vd chosen, int order, vd *gradient,
                                     vd *state) {
    const int n = kernel->spec->n_alternatives;
    hev_plan *plan = hev_own_plan(kernel, state);
    const vd fault = hev_plan_cases(kernel->plan, n, u, order > 1, plan);
    return hev_evaluate_with(plan, 1, n, u, chosen, order, gradient, state) + fault;
}

static vd hev_evaluate(const kernel_instance *kernel, const vd *u, vd chosen, int order, vd *gradient, vd *state) {
    if (kernel->spec->n_constants) return laguerre_evaluate(kernel, u, chosen, order, gradient, state);
    if (hev_is_by_case(kernel)) return hev_evaluate_by_case(kernel, u, chosen, order, gradient, state);
    return hev_evaluate_with(kernel->plan, 0, kernel->spec->n_alternatives, u, chosen, order, gradient, state);
}

INLINE void hev_large_curvature(const hev_plan *plan, const int by_case, int n, vd *state, const vd *direction,
                                vd *out) {
    const hev_state s = hev_lay_out_state(plan, n, state);
    hev_curvature_at_nodes(plan, by_case, n, &s.cases, v_less(v_zero(), *s.has_rivals), s.by_node, s.by_column,
                           direction, out);
}

HEV_NOINLINE void hev_other_curvature(const kernel_instance *kernel, vd *state, const vd *direction, vd *out) {
    const int n = kernel->spec->n_alternatives;
    if (kernel->spec->n_constants) laguerre_curvature(kernel, state, direction, out);
    else if (n <= HEV_MOST_DENSE) hev_multiply_hessian(n, state, direction, out);
    else if (hev_is_by_case(kernel)) hev_large_curvature(hev_own_plan(kernel, state), 1, n, state, direction, out);
    else hev_large_curvature(kernel->plan, 0, n, state, direction, out);
}

/* The commonest sizes are constants, so that their loops unroll and their sums stay in registers. */
static void hev_curvature(const kernel_instance *kernel, vd *state, const vd *direction, vd *out) {
    switch (kernel->spec->n_constants ? 0 : kernel->spec->n_alternatives) {
    case 3: hev_multiply_hessian(3, state, direction, out); break;
    case 4: hev_multiply_hessian(4, state, direction, out); break;
    case 5: hev_multiply_hessian(5, state, direction, out); break;
    case 6: hev_multiply_hessian(6, state, direction, out); break;
    default: hev_other_curvature(kernel, state, direction, out);
    }
}

INLINE vd hev_predict_with(const hev_plan *plan, const int by_case, int n, const vd *u, vd *log_p, vd *gradient,
                           vd *state) {
    const hev_state s = hev_lay_out_state(plan, n, state);
    return hev_predict_all(plan, by_case, n, u, &s.cases, s.by_node, log_p, gradient);
}

static vd hev_predict(const kernel_instance *kernel, const vd *u, vd *log_p, vd *gradient, vd *state) {
    const int n = kernel->spec->n_alternatives;
    vd logsum;
    if (hev_is_by_case(kernel)) {
        hev_plan *plan = hev_own_plan(kernel, state);
        const vd fault = hev_plan_cases(kernel->plan, n, u, 0, plan);
        logsum = hev_predict_with(plan, 1, n, u, log_p, gradient, state) + fault;
        for (int j = 0; j < n; j++) log_p[j] += fault;
    } else {
        logsum = hev_predict_with(kernel->plan, 0, n, u, log_p, gradient, state);
    }
    if (kernel->spec->n_constants) laguerre_predict(kernel, u, log_p, state);
    return logsum;
}

/* The integral, under each alternative's integrand, of the sum over k of along[k] a_k / theta_k; or with ones for
   NULL. They go to every third place of `sums`. */
INLINE void hev_mean_hazards(const hev_plan *plan, const int by_case, int n, const hev_state *s, const vd *along,
                             vd *sums) {
    const int64_t n_nodes = plan->n_nodes;
    v_clear(s->by_node, n_nodes);
    for (int k = 0; k < n; k++) {
        if (along && !m_any(m_not(v_equal(along[k], v_zero())))) continue;
        const vd weight = s->cases.hazard[k] * HEV_AT(plan->rate, k) * (along ? along[k] : v_set(1));
        for (int node = 0; node < n_nodes; node++) s->by_node[node] += weight * HEV_AT(plan->decay, k * n_nodes + node);
    }
    for (int node = 0; node < n_nodes; node++) s->by_node[node] *= s->cases.mass[node];
    hev_moments(plan, by_case, n, 1, s->by_node, sums);
}

/* By parts, log P_j changes by the mean of the sum over k of (dV_j - dV_k) a_k / theta_k. */
INLINE int hev_respond_with(const hev_plan *plan, const int by_case, int n, vd *state, const vd *direction, int again,
                            vd *out) {
    const hev_state s = hev_lay_out_state(plan, n, state);
    vd *moments = s.cases.moments;
    if (plan->is_wide) return 0;
    if (!again) hev_mean_hazards(plan, by_case, n, &s, NULL, moments + 2);
    for (int j = 0; !again && j < n; j++) moments[3 * j] = 1.0 / moments[3 * j];
    hev_mean_hazards(plan, by_case, n, &s, direction, s.by_column);
    for (int j = 0; j < n; j++) out[j] = (direction[j] * moments[3 * j + 2] - s.by_column[3 * j]) * moments[3 * j];
    return 1;
}

static int hev_respond(const kernel_instance *kernel, vd *state, const vd *direction, int again, vd *out) {
    const int n = kernel->spec->n_alternatives;
    if (kernel->spec->n_constants) return 0;
    for (int j = n; j < 2 * n; j++)
        if (m_any(m_not(v_equal(direction[j], v_zero())))) return 0;
    if (hev_is_by_case(kernel))
        return hev_respond_with(hev_own_plan(kernel, state), 1, n, state, direction, again, out);
    return hev_respond_with(kernel->plan, 0, n, state, direction, again, out);
}

static const kernel_methods hev_methods = {
    .prepare = hev_prepare,
    .state_size = hev_state_size,
    .cost = hev_cost,
    .evaluate = hev_evaluate,
    .curvature = hev_curvature,
    .predict = hev_predict,
    .respond = hev_respond,
};
