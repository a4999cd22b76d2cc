/* The tables of hev_plan.c for scales that differ from case to case. Each lane gets the rule that its own available
   alternatives call for, and nodes of no weight make up the length of the longest. */

enum { HEV_N_RULES = LENGTH(hev_rules) };

/* Every rule's nodes in units of the smallest scale, one rule after another. */
typedef struct {
    int first[HEV_N_RULES + 1];
    double log_hazard[HEV_N_RULES];
    double *level, *log_weight;
} hev_nodes;

static hf_status hev_all_rules(void **out) {
    hev_nodes head = {{0}, {0}, NULL, NULL};
    for (int r = 0; r < HEV_N_RULES; r++) head.first[r + 1] = head.first[r] + hev_rules[r].n_nodes;
    hev_nodes *nodes = malloc(sizeof *nodes + 2 * (size_t)head.first[HEV_N_RULES] * sizeof(double));
    if (!nodes) return HF_NO_MEMORY;
    *nodes = head;
    nodes->level = (double *)(nodes + 1), nodes->log_weight = nodes->level + head.first[HEV_N_RULES];
    for (int r = 0; r < HEV_N_RULES; r++) {
        nodes->log_hazard[r] = log(hev_rules[r].hazard);
        hev_place_nodes(hev_rules + r, 1, nodes->level + head.first[r], nodes->log_weight + head.first[r]);
    }
    *out = nodes;
    return HF_OK;
}

enum { HEV_PLAN_VECTORS = (sizeof(hev_plan) + sizeof(vd) - 1) / sizeof(vd) };

static int64_t hev_by_case_size(int64_t n) {
    return HEV_PLAN_VECTORS + 3 + 2 * n + (2 + hev_count_columns(n)) * HEV_MOST_NODES;
}

/* Fills `theta` and the smallest of them, and returns the largest over that. It is infinite if one is out of range. */
INLINE vd hev_read_scales(int n, const vd *u, vd *theta, vd *unit) {
    vd smallest = v_set(INFINITY), largest = v_zero();
    vm sound = m_from_bits(0xff);
    for (int j = 0; j < n; j++) {
        const vm available = is_available(u[j]);
        const vm in_range =
            m_and(v_less(v_set(HEV_LEAST_SCALE / 2), u[n + j]), v_less(u[n + j], v_set(2 / HEV_LEAST_SCALE)));
        sound = m_and(sound, m_or(in_range, m_not(available)));
        smallest = v_select(available, v_min(smallest, u[n + j]), smallest);
        largest = v_select(available, v_max(largest, u[n + j]), largest);
    }
    sound = m_and(sound, m_not(v_less(hev_rules[HEV_N_RULES - 1].ratio * smallest, largest)));
    *unit = v_select(m_and(sound, v_less(v_zero(), largest)), smallest, v_set(1));
    for (int j = 0; j < n; j++) theta[j] = v_select(m_and(sound, is_available(u[j])), u[n + j], *unit);
    return v_select(sound, largest / *unit, v_set(INFINITY));
}

static void hev_fill_case_decay(int n, int64_t n_nodes, int with_pairs, const vd *rate, const vd *level, vd *decay) {
    vd *out = decay;
    for (int j = 0; j < n; j++)
        for (int node = 0; node < n_nodes; node += GROUP, out += GROUP) {
            vd x[GROUP];
            UNROLLED_FOR(int b = 0; b < GROUP; b++) x[b] = -rate[j] * level[node + b];
            v_exp_each(GROUP, x);
            UNROLLED_FOR(int b = 0; b < GROUP; b++) out[b] = v_keep(v_less(v_set(HEV_NEGLIGIBLE), x[b]), x[b]);
        }
    for (int j = 0; with_pairs && j < n; j++)
        for (int k = 0; k < j; k++)
            for (int node = 0; node < n_nodes; node++) *out++ = decay[j * n_nodes + node] * decay[k * n_nodes + node];
    v_clear(out, decay + (with_pairs ? hev_count_columns(n) : hev_whole_blocks(n)) * n_nodes - out);
}

/* Builds the plan, with its tables after it. Returns 0, or NaN for a case whose scales are out of range. */
static vd hev_plan_cases(const hev_nodes *nodes, int n, const vd *u, int for_hessian, hev_plan *plan) {
    vd *hazard = (vd *)plan + HEV_PLAN_VECTORS, *log_hazard = hazard + 1, *unit = hazard + 2;
    vd *theta = hazard + 3, *rate = theta + n, *level = rate + n;
    const vd found = hev_read_scales(n, u, theta, unit);
    const vm sound = v_less(found, v_set(INFINITY));
    const vd ratio = v_select(sound, found, v_set(1));
    int last = 0;
    while (last < HEV_N_RULES - 1 && m_any(v_less(v_set(hev_rules[last].ratio), ratio))) last++;
    const int n_nodes = hev_rules[last].n_nodes;
    vd *log_weight = level + n_nodes, *decay = log_weight + n_nodes;
    for (int r = last; r >= 0; r--) {
        const vm takes = r == last ? m_from_bits(0xff) : m_not(v_less(v_set(hev_rules[r].ratio), ratio));
        if (!m_any(takes)) break;
        *hazard = v_select(takes, v_set(hev_rules[r].hazard), *hazard);
        *log_hazard = v_select(takes, v_set(nodes->log_hazard[r]), *log_hazard);
        for (int node = 0, at = nodes->first[r]; node < n_nodes; node++, at++) {
            const int is_real = node < hev_rules[r].n_nodes;
            level[node] = v_select(takes, *unit * (is_real ? nodes->level[at] : 0), level[node]);
            log_weight[node] = v_select(takes, v_set(is_real ? nodes->log_weight[at] : -1e5), log_weight[node]);
        }
    }
    for (int j = 0; j < n; j++) rate[j] = 1.0 / theta[j];
    hev_fill_case_decay(n, n_nodes, for_hessian && n <= HEV_MOST_DENSE, rate, level, decay);
    *plan = (hev_plan){
        .n_nodes = n_nodes,
        .n_columns = hev_count_columns(n),
        .is_wide = hev_rules[last].hazard > HEV_WIDE_HAZARD,
        .hazard = (double *)hazard,
        .log_hazard = (double *)log_hazard,
        .unit = (double *)unit,
        .theta = (double *)theta,
        .rate = (double *)rate,
        .level = (double *)level,
        .log_weight = (double *)log_weight,
        .decay = (double *)decay,
    };
    return v_select(sound, v_zero(), v_set(NAN));
}
