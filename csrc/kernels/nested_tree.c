/* The tree of a nested logit. Nodes are numbered like the kernel's inputs: the alternatives, then the nests.
   With J alternatives and M nests, `structure` holds J + 3 M numbers:

     J + M parents   the nest (0 to M - 1) that holds each node, or -1 for the root
     M links         a nested_link: how the nest's input gives its lambda
     M partners      -1, or the nest directly inside this one that shares equation 7 of Bhat (1997) with it */

typedef enum { NESTED_DIRECT, NESTED_LOGISTIC, NESTED_NORMAL, NESTED_N_LINKS } nested_link;

typedef struct {
    int32_t id;          /* the root's is M */
    int32_t depth;       /* the root's is 0 */
    int32_t first, last; /* its members, in the plan's list: alternatives, then nests */
    int32_t link, partner;
    int32_t base; /* the nest whose lambda multiplies the link */
} nested_nest;

typedef struct {
    int32_t n_alternatives, n_nests, linked; /* `linked`: whether any input is an index */
    int32_t *member;                         /* nodes, nest by nest */
    nested_nest nest[];                      /* by depth, from the root */
} nested_plan;

static int nested_in_range(const hf_kernel *spec) {
    const int64_t n = spec->n_alternatives, n_nests = spec->n_structural;
    if (n_nests < 0 || n + n_nests >= INT32_MAX || spec->n_structure != n + 3 * n_nests) return 0;
    const int32_t *parent = spec->structure, *link = parent + n + n_nests, *partner = link + n_nests;
    for (int64_t node = 0; node < n + n_nests; node++)
        if (parent[node] < -1 || parent[node] >= n_nests) return 0;
    for (int m = 0; m < n_nests; m++) {
        const int32_t inner = partner[m];
        if (link[m] < 0 || link[m] >= NESTED_N_LINKS || inner < -1 || inner >= n_nests) return 0;
        if (inner < 0) continue;
        if (parent[n + inner] != m || partner[inner] != -1) return 0;
        if (link[m] == NESTED_DIRECT || link[inner] != link[m]) return 0;
    }
    return 1;
}

/* Lists the nests breadth first. Returns how many the root reaches, itself included: a cycle is out of reach. */
static int nested_order(const hf_kernel *spec, nested_plan *plan, int32_t *first_child, int32_t *next_sibling) {
    const int n = spec->n_alternatives, root = spec->n_structural;
    const int32_t *parent = spec->structure, *link = parent + n + root, *partner = link + root;
    int n_reached = 1, n_members = 0;
    for (int m = 0; m <= root; m++) first_child[m] = -1;
    for (int node = n + root - 1; node >= 0; node--) {
        int32_t *head = first_child + (parent[node] < 0 ? root : parent[node]);
        next_sibling[node] = *head;
        *head = node;
    }
    plan->nest[0] = (nested_nest){root, 0, 0, 0, NESTED_DIRECT, -1, root};
    for (nested_nest *nest = plan->nest; nest < plan->nest + n_reached; nest++) {
        nest->first = n_members;
        for (int node = first_child[nest->id]; node >= 0; node = next_sibling[node]) {
            const int m = node - n;
            plan->member[n_members++] = node;
            if (m < 0) continue;
            const int32_t base = m == nest->partner ? nest->base : nest->id;
            plan->nest[n_reached++] = (nested_nest){m, nest->depth + 1, 0, 0, link[m], partner[m], base};
            plan->linked |= link[m] != NESTED_DIRECT;
        }
        nest->last = n_members;
    }
    return n_reached;
}

static hf_status nested_prepare(const hf_kernel *spec, const double *structural, void **out) {
    (void)structural;
    if (!nested_in_range(spec)) return HF_BAD_KERNEL;
    const size_t n_nests = (size_t)spec->n_structural, n_nodes = (size_t)spec->n_alternatives + n_nests;
    nested_plan *plan =
        malloc(sizeof *plan + (n_nests + 1) * sizeof *plan->nest + (2 * n_nodes + n_nests + 1) * sizeof(int32_t));
    if (!plan) return HF_NO_MEMORY;
    plan->n_alternatives = spec->n_alternatives, plan->n_nests = spec->n_structural, plan->linked = 0;
    plan->member = (int32_t *)(plan->nest + n_nests + 1);
    if (nested_order(spec, plan, plan->member + 2 * n_nodes, plan->member + n_nodes) <= plan->n_nests) {
        free(plan);
        return HF_BAD_KERNEL;
    }
    *out = plan;
    return HF_OK;
}
