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

#include "hev_hessian.c"
#include "hev_laguerre.c"

INLINE int64_t hev_cases_size(const hev_plan *plan, int64_t n) { return 5 * n + 3 * plan->n_columns; }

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
    vd *mass = state + hev_cases_size(plan, n), *by_node = mass + plan->n_nodes, *has_rivals = by_node + plan->n_nodes;
    return (hev_state){hev_lay_out(n, state, mass), by_node, has_rivals + 1, has_rivals};
}

static int64_t hev_state_size(const kernel_instance *kernel) {
    const hev_plan *plan = kernel->plan;
    const int n = kernel->spec->n_alternatives;
    const int64_t size = hev_cases_size(plan, n) + 2 * plan->n_nodes + 1 + 3 * plan->n_columns;
    return plan->n_laguerre && laguerre_size(plan, n) > size ? laguerre_size(plan, n) : size;
}

static double hev_cost(const kernel_instance *kernel) {
    const hev_plan *plan = kernel->plan;
    const double n = kernel->spec->n_alternatives;
    if (plan->n_laguerre) return 30 * (n + 1) * plan->n_laguerre;
    return 60 * n + (16 + n + 2.0 * plan->n_columns) * plan->n_nodes;
}

static vd hev_evaluate(const kernel_instance *kernel, const vd *u, vd chosen, int order, vd *gradient, vd *state) {
    const hev_plan *plan = kernel->plan;
    const int n = kernel->spec->n_alternatives;
    if (plan->n_laguerre) return laguerre_evaluate(kernel, u, chosen, order, gradient, state);
    vd stack[5 * HEV_MOST_DENSE + 3 * (HEV_MOST_DENSE * (HEV_MOST_DENSE + 1) / 2 + HEV_BLOCK)], own_rate, total;
    const hev_state large = hev_lay_out_state(plan, n, state);
    const hev_cases c = n <= HEV_MOST_DENSE ? hev_lay_out(n, stack, state) : large.cases;
    const vd log_p = hev_integrate(plan, n, u, chosen, &c, &own_rate, &total);
    if (order == 1) {
        hev_moments(plan, n, 2, c.mass, c.moments);
        hev_gradient(plan, n, 2, &c, own_rate, gradient);
    } else if (order == 2) {
        hev_moments(plan, plan->n_columns, 3, c.mass, c.moments);
        const vd inverse = hev_gradient(plan, n, 3, &c, own_rate, gradient);
        if (n <= HEV_MOST_DENSE) {
            hev_store_hessian(plan, n, &c, inverse, state);
        } else {
            for (int node = 0; node < plan->n_nodes; node++) c.mass[node] *= 1.0 / total;
            *large.has_rivals = v_keep(hev_has_rivals(n, u), v_set(1));
        }
    }
    return log_p;
}

HEV_NOINLINE void hev_other_curvature(const kernel_instance *kernel, vd *state, const vd *direction, vd *out) {
    const hev_plan *plan = kernel->plan;
    const int n = kernel->spec->n_alternatives;
    if (plan->n_laguerre) {
        laguerre_curvature(kernel, state, direction, out);
    } else if (n <= HEV_MOST_DENSE) {
        hev_multiply_hessian(n, state, direction, out);
    } else {
        const hev_state s = hev_lay_out_state(plan, n, state);
        hev_curvature_at_nodes(plan, n, &s.cases, v_less(v_zero(), *s.has_rivals), s.by_node, s.by_column, direction,
                               out);
    }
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

static vd hev_predict(const kernel_instance *kernel, const vd *u, vd *log_p, vd *state) {
    const hev_plan *plan = kernel->plan;
    const int n = kernel->spec->n_alternatives;
    const hev_state s = hev_lay_out_state(plan, n, state);
    const vd logsum = hev_predict_all(plan, n, u, &s.cases, s.by_node, log_p);
    if (plan->n_laguerre) laguerre_predict(kernel, u, log_p, state);
    return logsum;
}

static const kernel_methods hev_methods = {
    .prepare = hev_prepare,
    .state_size = hev_state_size,
    .cost = hev_cost,
    .evaluate = hev_evaluate,
    .curvature = hev_curvature,
    .predict = hev_predict,
};
