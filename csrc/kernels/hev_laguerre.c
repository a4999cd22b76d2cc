/* The Gauss-Laguerre rule of Bhat (1995), equations 13 and 14, with the exact derivatives of its own value:

       P_i = sum over nodes x of weight * exp(-sum over rivals j of exp(z_j)),
       z_j = (V_j - V_i + theta_i log x) / theta_j. */

/* Above this z the exponential goes on as a straight line. Log P is below -1e43 there, and so stays finite. */
#define LAGUERRE_CAP 100

typedef struct {
    vd *own, *gap;     /* by alternative: 1 for the choice; and V_j - V_i, or 0 where unavailable */
    vd *rate;          /* by alternative: 1 / theta */
    vd *theta;         /* the choice's */
    vd *share, *spare; /* by node; `spare` has two for each */
    vd *slope;         /* alternatives x nodes: the capped exponential's derivative, or 0 for what is no rival */
} laguerre_cases;

INLINE int64_t laguerre_size(const hf_kernel *spec) {
    return 3 * (int64_t)spec->n_alternatives + 1 + (3 + (int64_t)spec->n_alternatives) * (spec->n_constants / 2);
}

INLINE laguerre_cases laguerre_lay_out(int64_t n, int64_t n_nodes, vd *state) {
    vd *share = state + 3 * n + 1;
    return (laguerre_cases){state, state + n,       state + 2 * n,      state + 3 * n,
                            share, share + n_nodes, share + 3 * n_nodes};
}

INLINE vd laguerre_z(const kernel_instance *kernel, const laguerre_cases *c, int j, int node) {
    return (c->gap[j] + *c->theta * kernel->spec->constants[node]) * c->rate[j];
}

static void laguerre_gradient(const kernel_instance *kernel, const laguerre_cases *c, vd *gradient) {
    const int n = kernel->spec->n_alternatives, n_nodes = (int)(kernel->spec->n_constants / 2);
    const vd *slope = c->slope;
    vd own_v = v_zero(), own_theta = v_zero();
    for (int j = 0; j < n; j++) {
        gradient[j] = gradient[n + j] = v_zero();
        for (int node = 0; node < n_nodes; node++) {
            const vd term = c->rate[j] * c->share[node] * *slope++;
            gradient[j] -= term, gradient[n + j] += term * laguerre_z(kernel, c, j, node);
            own_v += term, own_theta -= term * kernel->spec->constants[node];
        }
    }
    for (int j = 0; j < n; j++) gradient[j] += c->own[j] * own_v, gradient[n + j] += c->own[j] * own_theta;
}

static vd laguerre_evaluate(const kernel_instance *kernel, const vd *u, vd chosen, int order, vd *gradient, vd *state) {
    const int n = kernel->spec->n_alternatives, n_nodes = (int)(kernel->spec->n_constants / 2);
    const laguerre_cases c = laguerre_lay_out(n, n_nodes, state);
    vd own_v = v_zero(), total = v_zero(), *slope = c.slope;
    *c.theta = v_zero();
    for (int j = 0; j < n; j++) {
        const vm is_chosen = v_equal(chosen, v_set(j));
        c.own[j] = v_keep(is_chosen, v_set(1));
        own_v = v_select(is_chosen, u[j], own_v);
        *c.theta = v_select(is_chosen, u[n + j], *c.theta);
        c.rate[j] = v_keep(is_available(u[j]), 1.0 / u[n + j]);
    }
    for (int node = 0; node < n_nodes; node++) c.share[node] = v_set(kernel->spec->constants[n_nodes + node]);
    for (int j = 0; j < n; j++) {
        const vm rival = m_and(is_available(u[j]), v_equal(c.own[j], v_zero()));
        c.gap[j] = v_keep(rival, u[j] - own_v);
        for (int node = 0; node < n_nodes; node++, slope++) {
            const vd z = laguerre_z(kernel, &c, j, node), capped = v_min(v_set(LAGUERRE_CAP), z);
            *slope = v_keep(rival, v_exp(capped));
            c.share[node] -= *slope * (1.0 + (z - capped));
        }
    }
    vd top = c.share[0];
    for (int node = 1; node < n_nodes; node++) top = v_max(top, c.share[node]);
    for (int node = 0; node < n_nodes; node++) total += c.share[node] = v_exp(c.share[node] - top);
    if (order > 0) {
        const vd inverse = 1.0 / total;
        for (int node = 0; node < n_nodes; node++) c.share[node] *= inverse;
        laguerre_gradient(kernel, &c, gradient);
    }
    return v_keep(hev_has_rivals(n, u), v_min(v_zero(), top + v_log(total)));
}

static void laguerre_curvature(const kernel_instance *kernel, vd *state, const vd *direction, vd *out) {
    const int n = kernel->spec->n_alternatives, n_nodes = (int)(kernel->spec->n_constants / 2);
    const double *log_node = kernel->spec->constants;
    const laguerre_cases c = laguerre_lay_out(n, n_nodes, state);
    const vd *slope = c.slope;
    vd along_v = v_zero(), along_theta = v_zero(), mean = v_zero(), own_v = v_zero(), own_theta = v_zero();
    vd *score = c.spare, *own_change = score + n_nodes;
    for (int j = 0; j < n; j++) along_v += c.own[j] * direction[j], along_theta += c.own[j] * direction[n + j];
    v_clear(score, n_nodes);
    for (int node = 0; node < n_nodes; node++) own_change[node] = along_v - along_theta * log_node[node];
    for (int j = 0; j < n; j++)
        for (int node = 0; node < n_nodes; node++) {
            const vd z = laguerre_z(kernel, &c, j, node);
            const vd dz = (direction[j] - own_change[node] - z * direction[n + j]) * c.rate[j];
            score[node] -= *slope++ * dz;
        }
    for (int node = 0; node < n_nodes; node++) mean += c.share[node] * score[node];
    slope = c.slope;
    for (int j = 0; j < n; j++) {
        vd in_v = v_zero(), in_theta = v_zero();
        for (int node = 0; node < n_nodes; node++) {
            const vd z = laguerre_z(kernel, &c, j, node), term = c.rate[j] * c.share[node] * *slope++;
            const vd dz = (direction[j] - own_change[node] - z * direction[n + j]) * c.rate[j];
            const vd growth = v_keep(v_less(z, v_set(LAGUERRE_CAP)), dz) - direction[n + j] * c.rate[j];
            const vd change = term * (score[node] - mean + growth);
            in_v -= change, in_theta += change * z + term * dz;
            own_theta -= change * log_node[node];
        }
        out[j] = in_v, out[n + j] = in_theta, own_v -= in_v;
    }
    for (int j = 0; j < n; j++) out[j] += c.own[j] * own_v, out[n + j] += c.own[j] * own_theta;
}

/* The rule integrates each alternative on its own, so the probabilities sum to 1 only roughly. */
static void laguerre_predict(const kernel_instance *kernel, const vd *u, vd *log_p, vd *state) {
    for (int j = 0; j < kernel->spec->n_alternatives; j++) {
        const vm available = is_available(u[j]);
        log_p[j] = u[j];
        if (!m_any(available)) continue;
        log_p[j] = v_select(available, laguerre_evaluate(kernel, u, v_set(j), 0, NULL, state), u[j]);
    }
}
