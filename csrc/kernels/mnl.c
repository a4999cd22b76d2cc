/* Multinomial logit. The state holds the probabilities. */

static int64_t mnl_state_size(const kernel_instance *kernel) { return kernel->spec->n_alternatives; }

static double mnl_cost(const kernel_instance *kernel) { return 40 + 30.0 * kernel->spec->n_alternatives; }

/* Fills weight[j] = exp(u[j] - top), where top is the largest utility, and returns their sum. */
INLINE vd mnl_weights(int n, const vd *u, vd *weight, vd *top) {
    vd largest = u[0], total = v_zero();
    for (int j = 1; j < n; j++) largest = v_max(largest, u[j]);
    int j = 0;
    for (; j + GROUP <= n; j += GROUP) {
        vd x[GROUP];
        UNROLLED_FOR(int b = 0; b < GROUP; b++) x[b] = u[j + b] - largest;
        v_exp_each(GROUP, x);
        UNROLLED_FOR(int b = 0; b < GROUP; b++) total += weight[j + b] = x[b];
    }
    for (; j < n; j++) total += weight[j] = v_exp(u[j] - largest);
    *top = largest;
    return total;
}

static vd mnl_evaluate(const kernel_instance *kernel, const vd *u, vd chosen, int order, vd *gradient, vd *p) {
    const int n = kernel->spec->n_alternatives;
    vd top, own = v_zero(), position = v_zero();
    const vd total = mnl_weights(n, u, p, &top), inverse = 1.0 / total;
    for (int j = 0; j < n; j++, position += 1.0) {
        const vm is_chosen = v_equal(chosen, position);
        own = v_select(is_chosen, u[j], own);
        if (order > 0) {
            p[j] *= inverse;
            gradient[j] = v_keep(is_chosen, v_set(1)) - p[j];
        }
    }
    return own - top - v_log(total);
}

static void mnl_curvature(const kernel_instance *kernel, vd *p, const vd *direction, vd *out) {
    const int n = kernel->spec->n_alternatives;
    vd mean = v_zero();
    for (int j = 0; j < n; j++) mean += p[j] * direction[j];
    for (int j = 0; j < n; j++) out[j] = p[j] * (mean - direction[j]);
}

static vd mnl_predict(const kernel_instance *kernel, const vd *u, vd *log_p, vd *gradient, vd *state) {
    const int n = kernel->spec->n_alternatives;
    vd top;
    const vd total = mnl_weights(n, u, state, &top), log_total = v_log(total), inverse = 1.0 / total;
    for (int j = 0; gradient && j < n; j++) gradient[j] = state[j] * inverse;
    for (int j = 0; j < n; j++) log_p[j] = u[j] - top - log_total;
    return top + log_total;
}

static int mnl_respond(const kernel_instance *kernel, vd *odds, const vd *direction, int again, vd *out) {
    const int n = kernel->spec->n_alternatives;
    vd total = v_zero(), mean = v_zero();
    (void)again;
    for (int j = 0; j < n; j++) total += odds[j], mean += odds[j] * direction[j];
    mean /= total;
    for (int j = 0; j < n; j++) out[j] = direction[j] - mean;
    return 1;
}

static const kernel_methods mnl_methods = {
    .state_size = mnl_state_size,
    .cost = mnl_cost,
    .evaluate = mnl_evaluate,
    .curvature = mnl_curvature,
    .predict = mnl_predict,
    .respond = mnl_respond,
};
