/* The heteroscedastic extreme value model of Bhat (1995): independent Gumbel errors, each with its own scale. */

#ifdef __GNUC__
#define HEV_UNROLL _Pragma("GCC unroll 12")
#else
#define HEV_UNROLL
#endif

#include "hev_plan.c"

#include "hev_integral.c"

#include "hev_hessian.c"
#include "hev_laguerre.c"

/* Runs `CALL(n)` with a constant n for the commonest sizes, so that the loops unroll and the sums stay in registers. */
#define HEV_BY_SIZE(n, CALL)                                                                                           \
    switch (n) {                                                                                                       \
    case 3: CALL(3); break;                                                                                            \
    case 4: CALL(4); break;                                                                                            \
    case 5: CALL(5); break;                                                                                            \
    case 6: CALL(6); break;                                                                                            \
    default: CALL(n);                                                                                                  \
    }

INLINE int64_t hev_cases_size(const hev_plan *plan, int64_t n) { return 5 * n + 3 * plan->n_columns; }

INLINE hev_cases hev_lay_out(int64_t n, vd *room, vd *mass) {
    return (hev_cases){room, room + n, room + 2 * n, room + 3 * n, room + 4 * n, room + 5 * n, mass};
}

/* The state, for a large choice set or a prediction: the cases, then these. A small set's holds only its Hessian
   and the masses; the rest is on the stack, which keeps a batch of cases in the first-level cache. */
typedef struct {
    hev_cases cases;
    vd *by_node, *by_column, *contested;
} hev_state;

INLINE hev_state hev_lay_out_state(const hev_plan *plan, int n, vd *state) {
    vd *mass = state + hev_cases_size(plan, n), *by_node = mass + plan->n_nodes, *contested = by_node + plan->n_nodes;
    return (hev_state){hev_lay_out(n, state, mass), by_node, contested + 1, contested};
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

static void hev_second_moments(const hev_plan *plan, const hev_cases *c) {
    hev_moments(plan, plan->n_columns, 3, c->mass, c->moments);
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
        hev_second_moments(plan, &c);
        const vd inverse = hev_gradient(plan, n, 3, &c, own_rate, gradient);
        if (n <= HEV_MOST_DENSE) {
#define HEV_STORE(size) hev_store_hessian(plan, size, &c, inverse, state)
            HEV_BY_SIZE(n, HEV_STORE)
        } else {
            total = 1.0 / total;
            for (int node = 0; node < plan->n_nodes; node++) c.mass[node] *= total;
            *large.contested = v_keep(hev_contested(n, u), v_set(1));
        }
    }
    return log_p;
}

static void hev_curvature(const kernel_instance *kernel, vd *state, const vd *direction, vd *out) {
    const hev_plan *plan = kernel->plan;
    const int n = kernel->spec->n_alternatives;
    if (plan->n_laguerre) {
        laguerre_curvature(kernel, state, direction, out);
    } else if (n <= HEV_MOST_DENSE) {
#define HEV_MULTIPLY(size) hev_multiply_hessian(size, state, direction, out)
        HEV_BY_SIZE(n, HEV_MULTIPLY)
    } else {
        const hev_state s = hev_lay_out_state(plan, n, state);
        hev_bend_at_nodes(plan, n, &s.cases, v_less(v_zero(), *s.contested), s.by_node, s.by_column, direction, out);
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
    hev_prepare, hev_state_size, hev_cost, hev_evaluate, hev_curvature, hev_predict, NULL,
};
