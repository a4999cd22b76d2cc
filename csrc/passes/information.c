/* The information of types.h is the Hessian of a kernel that stands in for the block's own. */

static vd information_evaluate(const kernel_instance *kernel, const vd *u, vd chosen, int order, vd *gradient, vd *p) {
    const int n = kernel->spec->n_alternatives;
    vd count = v_zero();
    (void)chosen, (void)order;
    for (int j = 0; j < n; j++) count += p[j] = v_keep(is_available(u[j]), v_set(1));
    const vd share = 1.0 / count;
    for (int j = 0; j < n; j++) p[j] *= share;
    v_clear(gradient, n + kernel->spec->n_structural);
    return v_zero();
}

static void information_curvature(const kernel_instance *kernel, vd *p, const vd *direction, vd *out) {
    const int n = kernel->spec->n_alternatives;
    vd mean = v_zero();
    for (int j = 0; j < n; j++) mean += p[j] * direction[j];
    for (int j = 0; j < n; j++) out[j] = p[j] * (direction[j] - mean);
    for (int i = n; i < n + kernel->spec->n_structural; i++) out[i] = direction[i];
}

/* Unless the information `is_local`, the scale becomes one more structural index. */
static void open_information(open_kernel *kernel, hf_block *block, int is_local) {
    static const kernel_methods methods = {
        .state_size = mnl_state_size,
        .cost = mnl_cost,
        .evaluate = information_evaluate,
        .curvature = information_curvature,
    };
    if (block->scaled && !is_local) block->kernel.n_structural++, block->scaled = HF_UNSCALED;
    block->program.end[2] = block->program.end[1], block->program.n_second = 0;
    *kernel = (open_kernel){&methods, {&block->kernel, NULL}};
}

/* Adds the weighted squares of each coefficient's terms to the chain's gradient. */
static void add_squares(chain *c, vd weight) {
    const double *x = c->x;
    const int scale = c->block->scaled ? c->n_indices - 1 : -1;
    if (scale >= 0) weight *= c->inputs[scale] * c->inputs[scale];
    const hf_terms *terms = &c->block->terms;
    for (int k = 0; k < terms->n_coefficients; k++) {
        vd sum = v_zero();
        for (const hf_term *t = terms->terms + terms->first[k]; t < terms->terms + terms->first[k + 1]; t++)
            if (t->index != scale) sum += term_value(t, x) * term_value(t, x);
        c->gradient[k] += weight * sum;
    }
}

static void square_traits(composer *m) {
    for (int t = 0; t < m->n_traits; t++) m->value[t] *= m->value[t];
    for (int lane = 0; lane < LANES; lane++)
        for (hf_entry *entry = lane_entries(m, lane), *end = entry + m->n_entries[lane]; entry < end; entry++)
            entry->value *= entry->value;
}
