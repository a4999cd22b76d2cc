/* The links of a cross-nested logit, checked and laid out for its loops.

   `structure` holds an (alternative, nest) pair for each link, nest by nest, with nests numbered from 0.
   An alternative in no link stands alone. The structural inputs are a lambda for each nest, then an allocation
   for each link of an alternative that has several, in the order of the links. */

typedef struct {
    int32_t alternative;
    int32_t allocation; /* its place among the inputs, or 0 if the alternative belongs wholly to this nest */
} cross_link;

typedef struct {
    int32_t n_nests, n_links, n_alone;
    int32_t *size, *alone; /* the number of links of each nest; the alternatives outside all nests */
    cross_link links[];
} cross_plan;

/* Returns the number of nests, or -1 if the pairs are malformed. `count` gets each alternative's number of links. */
static int32_t cross_count_links(const hf_kernel *spec, int32_t *count, int32_t *last_nest) {
    int32_t n_nests = 0;
    for (int64_t i = 0; i < spec->n_structure; i += 2) {
        const int32_t j = spec->structure[i], nest = spec->structure[i + 1];
        if (nest == n_nests) n_nests++;
        if (j < 0 || j >= spec->n_alternatives || nest < 0 || nest != n_nests - 1) return -1;
        if (count[j]++ > 0 && last_nest[j] == nest) return -1;
        last_nest[j] = nest;
    }
    return n_nests;
}

static hf_status cross_fill_plan(const hf_kernel *spec, const int32_t *count, cross_plan *plan) {
    int64_t input = (int64_t)spec->n_alternatives + plan->n_nests;
    plan->size = (int32_t *)(plan->links + plan->n_links);
    plan->alone = plan->size + plan->n_nests;
    for (int64_t l = 0; l < plan->n_links; l++) {
        const int32_t j = spec->structure[2 * l];
        plan->links[l] = (cross_link){j, count[j] > 1 ? (int32_t)input++ : 0};
        plan->size[spec->structure[2 * l + 1]]++;
    }
    for (int32_t j = 0; j < spec->n_alternatives; j++)
        if (count[j] == 0) plan->alone[plan->n_alone++] = j;
    return input == (int64_t)spec->n_alternatives + spec->n_structural ? HF_OK : HF_BAD_KERNEL;
}

static hf_status cross_prepare(const hf_kernel *spec, const double *structural, void **out) {
    const size_t n = (size_t)spec->n_alternatives, n_links = (size_t)(spec->n_structure / 2);
    (void)structural;
    if (spec->n_structure < 0 || spec->n_structure % 2 || spec->n_structure > INT32_MAX - spec->n_alternatives ||
        (n_links > 0 && !spec->structure))
        return HF_BAD_KERNEL;
    int32_t *count = calloc(2 * n, sizeof *count);
    if (!count) return HF_NO_MEMORY;
    const int32_t n_nests = cross_count_links(spec, count, count + n);
    hf_status status = n_nests < 0 ? HF_BAD_KERNEL : HF_NO_MEMORY;
    cross_plan *plan = NULL;
    if (n_nests >= 0)
        plan = calloc(1, sizeof *plan + n_links * sizeof(cross_link) + ((size_t)n_nests + n) * sizeof(int32_t));
    if (plan) {
        plan->n_nests = n_nests, plan->n_links = (int32_t)n_links;
        status = cross_fill_plan(spec, count, plan);
    }
    if (status == HF_OK) *out = plan;
    else free(plan);
    free(count);
    return status;
}
