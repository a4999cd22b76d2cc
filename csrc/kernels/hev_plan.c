/* The quadrature rule and node tables of the heteroscedastic extreme value kernel.

   The structural parameters are one scale for each alternative. If `structure` is empty they are the same for all
   cases, and the tables are built once a pass. If it has an entry, each case gets its own: see hev_by_case.c.
   `constants` is empty for the default rule; for a Gauss-Laguerre rule it holds the logs of the nodes and then the
   logs of the weights. */

enum {
    HEV_BLOCK = 4,       /* nodes, or columns of the table, that share a loop */
    HEV_MOST_DENSE = 12, /* alternatives up to which the Hessian is stored whole */
    HEV_MOST_NODES = 884 /* the last rule's */
};

#define HEV_SLACK 1.25        /* the total hazard at level 0 lies between the rule's and this many times that */
#define HEV_WIDE_HAZARD 200   /* above it, the integrand can underflow unless it is scaled case by case */
#define HEV_NEGLIGIBLE 1e-100 /* table entries below it are 0, because subnormal products are slow */
#define HEV_LEAST_SCALE 1e-50 /* the Hessian holds fourth powers of the scales and their inverses */

/* A trapezoid rule at x = 1 .. n_nodes. In units of the smallest scale, the level is
       step * (exp(growth * x) - 1) / growth + tail * (exp(tail_growth * x) - 1) / exp(tail_growth * n_nodes).
   It is good while the largest scale is at most `ratio` times the smallest. */
typedef struct {
    double ratio, hazard;
    int n_nodes;
    double step, growth, tail, tail_growth;
} hev_rule;

/* From tools/tune_hev_rules.py. The last ratio is MAX_SCALE_RATIO of hevfast/_limits.py. */
// clang-format off
static const hev_rule hev_rules[] = {
    {1.4, 28.8, 16, 0.2711, 0.07766, 21.15, 0.4065},
    {2.3, 31.8, 20, 0.2504, 0.09534, 34.73, 0.4007},
    {3.5, 35.3, 24, 0.2348, 0.1026, 52.17, 0.4095},
    {5.3, 39.9, 28, 0.1989, 0.1162, 74.86, 0.4246},
    {8, 46.1, 32, 0.1911, 0.1153, 112.0, 0.4336},
    {15, 60.3, 40, 0.1954, 0.1023, 216.4, 0.4143},
    {32, 89.8, 56, 0.1471, 0.09167, 569.3, 0.385},
    {100, 189.1, 88, 0.137, 0.06879, 1883.0, 0.3444},
    {300, 442.6, 132, 0.1887, 0.04834, 5809.0, 0.2601},
    {1000, 1248.4, 224, 0.2361, 0.03103, 20130.0, 0.1943},
    {3000, 3421.4, 424, 0.2542, 0.01857, 60350.0, 0.07877},
    {10000, 10762.7, 884, 0.2479, 0.009965, 224300.0, 0.03876},
};
// clang-format on

typedef struct {
    int n_nodes;
    int64_t n_columns;
    int is_wide;                              /* whether any case's hazard is above HEV_WIDE_HAZARD */
    const double *hazard, *log_hazard, *unit; /* one each; weights are in units of the smallest scale */
    const double *theta, *rate;               /* by alternative; a rate is 1 / theta */
    const double *level, *log_weight;         /* by node */
    /* Columns x nodes: exp(-rate * level) for each alternative, then, if the Hessian is stored whole, the product
       for each pair k < j in the order of j. Columns of zeros fill the last block. */
    const double *decay;
} hev_plan;

/* Entry i of a plan's table. `by_case` is a constant wherever this is inlined, so each form gets its own code. */
#define HEV_AT(table, i) (by_case ? v_load((table) + (int64_t)(i) * LANES) : v_set((table)[i]))

INLINE int64_t hev_whole_blocks(int64_t n) { return (n + HEV_BLOCK - 1) / HEV_BLOCK * HEV_BLOCK; }

INLINE double hev_flush(double x) { return x < HEV_NEGLIGIBLE ? 0 : x; }

/* The cheapest rule for these scales and the smallest of them, or NULL if they are out of range. */
static const hev_rule *hev_choose_rule(int n, const double *theta, double *smallest) {
    double largest = *smallest = theta[0];
    for (int j = 0; j < n; j++) {
        if (!(theta[j] >= HEV_LEAST_SCALE && theta[j] <= 1 / HEV_LEAST_SCALE)) return NULL;
        if (theta[j] < *smallest) *smallest = theta[j];
        if (theta[j] > largest) largest = theta[j];
    }
    for (int i = 0; i < LENGTH(hev_rules); i++)
        if (largest <= hev_rules[i].ratio * *smallest) return hev_rules + i;
    return NULL;
}

static void hev_place_nodes(const hev_rule *rule, double unit, double *level, double *log_weight) {
    const double tail_at_zero = rule->tail * exp(-rule->tail_growth * rule->n_nodes);
    for (int node = 0; node < rule->n_nodes; node++) {
        const double slow = exp(rule->growth * (node + 1)), fast = exp(rule->tail_growth * (node + 1));
        level[node] = unit * (rule->step * (slow - 1) / rule->growth + tail_at_zero * (fast - 1));
        log_weight[node] = log(rule->step * slow + tail_at_zero * rule->tail_growth * fast);
    }
}

static void hev_fill_decay(const hev_plan *plan, int n, double *decay) {
    const int64_t n_nodes = plan->n_nodes;
    double *out = decay;
    for (int j = 0; j < n; j++)
        for (int node = 0; node < n_nodes; node++) {
            const double exponent = plan->rate[j] * plan->level[node];
            *out++ = exponent < 300 ? hev_flush(exp(-exponent)) : 0;
        }
    for (int j = 0; n <= HEV_MOST_DENSE && j < n; j++)
        for (int k = 0; k < j; k++)
            for (int node = 0; node < n_nodes; node++)
                *out++ = hev_flush(decay[j * n_nodes + node] * decay[k * n_nodes + node]);
}

INLINE int64_t hev_count_columns(int64_t n) { return hev_whole_blocks(n <= HEV_MOST_DENSE ? hf_triangle(n) : n); }

static hf_status hev_common_plan(const hf_kernel *spec, const double *structural, void **out) {
    const int n = spec->n_alternatives;
    double smallest;
    const hev_rule *rule = hev_choose_rule(n, structural, &smallest);
    if (!rule) return HF_BAD_KERNEL;
    const int64_t n_columns = hev_count_columns(n), size = 3 + 2 * (int64_t)n + (2 + n_columns) * rule->n_nodes;
    hev_plan *plan = calloc(1, sizeof *plan + (size_t)size * sizeof(double));
    if (!plan) return HF_NO_MEMORY;
    double *numbers = (double *)(plan + 1), *theta = numbers + 3, *rate = theta + n, *level = rate + n;
    double *log_weight = level + rule->n_nodes, *decay = log_weight + rule->n_nodes;
    plan->n_nodes = rule->n_nodes, plan->n_columns = n_columns;
    plan->is_wide = rule->hazard > HEV_WIDE_HAZARD;
    numbers[0] = rule->hazard, numbers[1] = log(rule->hazard), numbers[2] = smallest;
    plan->hazard = numbers, plan->log_hazard = numbers + 1, plan->unit = numbers + 2;
    plan->theta = theta, plan->rate = rate, plan->level = level, plan->log_weight = log_weight, plan->decay = decay;
    for (int j = 0; j < n; j++) theta[j] = structural[j], rate[j] = 1 / structural[j];
    hev_place_nodes(rule, smallest, level, log_weight);
    hev_fill_decay(plan, n, decay);
    *out = plan;
    return HF_OK;
}
