/* Sums of logsums, of probabilities and of their responses to changes, with derivatives in the coefficients.

   Let g and H be the gradient and Hessian of log P in the indices, and t the indices' derivative along a change.
   The response is P g't. Its gradient is P (g g't + H t) in the indices, and P g in t. */

typedef struct {
    tile_reader tiles;
    program_runner program;
    composer composer;
    vd *coefficient, *change; /* by composite; by index */
} tangent_reader;

typedef struct {
    predictor *predictor;
    tangent_reader tangent;
    tally tally;
    vd *inputs, *gradient, *product;   /* by index */
    vd *score, *in_block, *in_tangent; /* by composite */
    vd *rows, *tangent_rows, *means;   /* for a logit */
} totals;

/* A logit's alternatives share their Hessian, so its time need not grow with the square of their number. */
INLINE int is_plain_logit(const hf_block *block) { return block->kernel.kind == HF_MNL && !block->scaled; }

static void totals_lay_out(totals *s, hf_arena *arena, predictor *p, const hf_tally *spec, int n_parameters) {
    const hf_block *block = p->chain.block, *tangent = spec->tangent;
    const int64_t n = block->terms.n_coefficients, n_tangent = tangent ? tangent->terms.n_coefficients : 0;
    const int64_t n_rows = is_plain_logit(block) && spec->order && !spec->logsums ? block->kernel.n_alternatives : 0;
    s->predictor = p;
    if (tangent) {
        tile_reader_lay_out(&s->tangent.tiles, arena, tangent);
        program_lay_out(&s->tangent.program, arena, tangent);
        composer_lay_out(&s->tangent.composer, arena, tangent, n_parameters);
        s->tangent.coefficient = take_vectors(arena, n_tangent + 1);
        s->tangent.change = take_vectors(arena, p->chain.n_indices);
    }
    tally_lay_out(&s->tally, arena, spec, &p->composer, tangent ? &s->tangent.composer : NULL, n_parameters);
    s->inputs = take_vectors(arena, p->chain.n_indices);
    s->gradient = take_vectors(arena, p->chain.n_indices);
    s->product = take_vectors(arena, p->chain.n_indices);
    s->score = take_vectors(arena, n);
    s->in_block = take_vectors(arena, n);
    s->in_tangent = take_vectors(arena, n_tangent);
    s->rows = take_vectors(arena, n_rows * n);
    s->tangent_rows = take_vectors(arena, n_rows * n_tangent);
    s->means = take_vectors(arena, n + n_tangent);
}

static double totals_cost(const hf_block *block, const open_kernel *kernel, const hf_tally *spec) {
    const double once = chain_cost(block, kernel, 1) + composer_cost(block), n = block->kernel.n_alternatives;
    if (spec->logsums) return once;
    const double n_figures = n * (1 + (spec->n_changes < n ? spec->n_changes : n));
    const double adding = n_figures * (spec->n_weights + 4.0 * spec->order * count_traits(block));
    if (spec->order ? is_plain_logit(block) : kernel->methods->respond || !spec->n_changes) return once + adding;
    return once * (1 + (spec->order ? n_figures / 2 : n)) + adding;
}

/* out = weight times a gradient in the indices, in the composites. */
INLINE void pull_back(const chain *c, const vd *gradient, const double *x, vd weight, vd *out) {
    v_clear(out, c->block->terms.n_coefficients);
    add_gradient(&c->terms, gradient, x, weight, out);
}

/* The same for the tangent, through the indices from `first` up to `last` alone. */
INLINE void pull_back_tangent(const hf_terms *terms, const vd *gradient, const double *x, int first, int last,
                              vd weight, vd *out) {
    for (int k = 0; k < terms->n_coefficients; k++) {
        vd sum = v_zero();
        for (const hf_term *t = terms->terms + terms->first[k]; t < terms->terms + terms->first[k + 1]; t++)
            if (t->index >= first && t->index < last) sum += gradient[t->index] * term_value(t, x);
        out[k] = weight * sum;
    }
}

/* A change moves the indices from `first` up to `last`. */
typedef struct {
    int row, first, last;
} change_span;

/* Moves to the next change that some case needs, from a span of zeros on. Returns 0 after the last. */
INLINE int next_change(const totals *s, change_span *change) {
    const chain *c = &s->predictor->chain;
    if (!s->tally.spec->tangent) return 0;
    if (!s->tally.spec->change_of) {
        if (change->row) return 0;
        *change = (change_span){1, 0, c->n_indices};
        return 1;
    }
    for (int j = change->last; j < c->block->kernel.n_alternatives; j++) {
        *change = (change_span){tally_row_of(&s->tally, j), j, j + 1};
        if (change->row) return 1;
    }
    return 0;
}

/* Adds the figures of alternative j, for which the kernel has just been evaluated. */
static void add_alternative(totals *s, int j, const double *x, const double *tangent_x) {
    chain *c = &s->predictor->chain;
    const int order = s->tally.spec->order, n = c->block->terms.n_coefficients;
    const vd probability = s->predictor->probability[j], weight = s->tally.weight[0] * probability;
    const vd *gradient = c->slots + c->n_indices, *along = s->tangent.change;
    if (c->block->scaled) {
        scale_derivatives(c, c->slots, gradient, s->gradient);
        gradient = s->gradient;
    }
    if (order) pull_back(c, gradient, x, weight, s->score);
    tally_add(&s->tally, 0, j, probability, s->score, NULL);
    for (change_span change = {0, 0, 0}; next_change(s, &change);) {
        vd growth = v_zero();
        for (int i = change.first; i < change.last; i++) growth += gradient[i] * along[i];
        if (order) {
            for (int i = change.first; i < change.last; i++) c->direction[i] = along[i];
            index_hessian_product(c, 0, s->product);
            for (int i = change.first; i < change.last; i++) c->direction[i] = v_zero();
            for (int k = 0; k < n; k++) s->in_block[k] = growth * s->score[k];
            add_gradient(&c->terms, s->product, x, weight, s->in_block);
            pull_back_tangent(&s->tally.spec->tangent->terms, gradient, tangent_x, change.first, change.last, weight,
                              s->in_tangent);
        }
        tally_add(&s->tally, change.row, j, probability * growth, s->in_block, s->in_tangent);
    }
}

/* Any kernel: each alternative in turn is taken for the choice. */
static void add_by_alternative(totals *s, const double *x, const double *tangent_x) {
    chain *c = &s->predictor->chain;
    const open_kernel *kernel = c->kernel;
    const int n = c->block->kernel.n_alternatives, order = s->tally.spec->order + (s->tally.spec->tangent != NULL);
    vd *inputs = s->inputs; /* the chain's own would not outlast a product under a scale */
    vd stand_in = v_zero(); /* where j is unavailable, the kernel is asked about one that is not */
    memcpy(inputs, s->predictor->inputs, (size_t)c->n_indices * sizeof(vd));
    v_clear(c->direction, c->n_indices);
    for (int j = 0; j < n; j++) stand_in = v_select(is_available(inputs[j]), v_set(j), stand_in);
    for (int j = 0; j < n; j++) {
        const vm available = is_available(inputs[j]);
        if (!m_any(available)) continue;
        kernel->methods->evaluate(&kernel->instance, inputs, v_select(available, v_set(j), stand_in), order,
                                  c->slots + c->n_indices, chain_state(c));
        add_alternative(s, j, x, tangent_x);
    }
}

/* The figures, by the kernel's own responses. If it has none for these cases, adds nothing and returns 0. */
static int add_responses(totals *s) {
    chain *c = &s->predictor->chain;
    const open_kernel *kernel = c->kernel;
    const int n = c->block->kernel.n_alternatives;
    const vd *p = s->predictor->probability;
    int again = 0;
    if (s->tally.spec->tangent) v_clear(c->direction, c->n_indices);
    for (change_span change = {0, 0, 0}; next_change(s, &change); again = 1) {
        const vd *direction = c->direction;
        for (int i = change.first; i < change.last; i++) c->direction[i] = s->tangent.change[i];
        if (c->block->scaled) scale_direction(c, c->slots, direction, s->gradient), direction = s->gradient;
        if (!kernel->methods->respond ||
            !kernel->methods->respond(&kernel->instance, chain_state(c), direction, again, s->product))
            return 0;
        for (int i = change.first; i < change.last; i++) c->direction[i] = v_zero();
        for (int j = 0; j < n; j++) tally_add(&s->tally, change.row, j, p[j] * s->product[j], NULL, NULL);
    }
    for (int j = 0; j < n; j++) tally_add(&s->tally, 0, j, p[j], NULL, NULL);
    return 1;
}

/* Fills alternatives x composites with the utilities' derivatives. */
static void fill_rows(const hf_terms *terms, const double *x, int64_t n_alternatives, vd *rows) {
    const int n = terms->n_coefficients;
    v_clear(rows, n_alternatives * n);
    for (int k = 0; k < n; k++)
        for (const hf_term *t = terms->terms + terms->first[k]; t < terms->terms + terms->first[k + 1]; t++)
            rows[(int64_t)t->index * n + k] += term_value(t, x);
}

/* The response of a logit's log P is t less its mean, whose derivative is the same for every alternative. */
static void add_logit_change(totals *s, change_span change) {
    const hf_block *block = s->predictor->chain.block;
    const int64_t n = block->terms.n_coefficients;
    const int64_t n_tangent = s->tally.spec->tangent->terms.n_coefficients;
    const vd *p = s->predictor->probability, *along = s->tangent.change;
    vd mean = v_zero(), *in_tangent = s->means + n;
    v_clear(s->means, n + n_tangent);
    for (int j = change.first; j < change.last; j++) {
        const vd part = p[j] * along[j];
        mean += part;
        for (int k = 0; k < n; k++) s->means[k] += part * s->rows[j * n + k];
        for (int k = 0; k < n_tangent; k++) in_tangent[k] += p[j] * s->tangent_rows[j * n_tangent + k];
    }
    for (int j = 0; j < block->kernel.n_alternatives; j++) {
        const double moves = j >= change.first && j < change.last;
        const vd growth = moves * along[j] - mean, weight = s->tally.weight[0] * p[j];
        for (int k = 0; k < n; k++) s->in_block[k] = weight * (growth * s->rows[j * n + k] - s->means[k]);
        for (int k = 0; k < n_tangent; k++)
            s->in_tangent[k] = weight * (moves * s->tangent_rows[j * n_tangent + k] - in_tangent[k]);
        tally_add(&s->tally, change.row, j, p[j] * growth, s->in_block, s->in_tangent);
    }
}

static void add_logit(totals *s, const double *x, const double *tangent_x) {
    const chain *c = &s->predictor->chain;
    const hf_tally *spec = s->tally.spec;
    const int64_t n = c->block->terms.n_coefficients, n_alternatives = c->block->kernel.n_alternatives;
    const vd *p = s->predictor->probability;
    fill_rows(&c->block->terms, x, n_alternatives, s->rows);
    if (spec->tangent) fill_rows(&spec->tangent->terms, tangent_x, n_alternatives, s->tangent_rows);
    pull_back(c, p, x, v_set(1), s->score);
    for (int j = 0; j < n_alternatives; j++) {
        for (int k = 0; k < n; k++) s->in_block[k] = s->tally.weight[0] * p[j] * (s->rows[j * n + k] -= s->score[k]);
        tally_add(&s->tally, 0, j, p[j], s->in_block, NULL);
    }
    for (change_span change = {0, 0, 0}; next_change(s, &change);) add_logit_change(s, change);
}

/* Adds some cases, whose coefficients, weights and place are set. */
static void totals_add(totals *s, const case_vector *cases, const double *tangent_x) {
    const hf_tally *spec = s->tally.spec;
    chain *c = &s->predictor->chain;
    const vd logsum =
        predict_cases(s->predictor, cases, spec->order, spec->logsums && spec->order ? s->gradient : NULL);
    if (spec->tangent && has_program(spec->tangent)) {
        const case_vector along = {tangent_x, cases->available, cases->first_lane, 0};
        tangent_x = run_program(&s->tangent.program, &along, s->tangent.coefficient, spec->order).x;
    }
    if (spec->tangent)
        linear_indices(spec->tangent, s->tangent.coefficient, tangent_x, 0, c->n_indices, s->tangent.change);
    if (spec->logsums) {
        if (spec->order) pull_back(c, s->gradient, c->x, s->tally.weight[0], s->in_block);
        tally_add(&s->tally, 0, 0, logsum, s->in_block, NULL);
    } else if (spec->order && is_plain_logit(c->block)) {
        add_logit(s, c->x, tangent_x);
    } else if (spec->order || !add_responses(s)) {
        add_by_alternative(s, c->x, tangent_x);
    }
}

typedef struct {
    const hf_totals_job *job;
    open_kernel kernel;
    double tile_cost;
} totals_pass;

static void totals_pass_lay_out(totals *s, predictor *p, hf_arena *arena, const totals_pass *pass) {
    const int n = hf_count_coefficients(&pass->job->block);
    predictor_lay_out(p, arena, &pass->job->block, &pass->kernel, n);
    totals_lay_out(s, arena, p, &pass->job->tally, n);
}

static void totals_chunk(const void *shared, int64_t first, int64_t last, hf_worker *worker, double *sums) {
    const totals_pass *pass = shared;
    const hf_totals_job *job = pass->job;
    const hf_tally *spec = &job->tally;
    hf_arena arena = {worker->scratch, 0};
    predictor p;
    totals s;
    totals_pass_lay_out(&s, &p, &arena, pass);
    chain_set(&p.chain, job->coefficients);
    for (int k = 0; spec->tangent && k <= spec->tangent->terms.n_coefficients; k++)
        s.tangent.coefficient[k] = v_set(common_coefficient(spec->tangent, job->coefficients, k));
    for (int64_t tile = first; tile < last && !hf_stopped(worker, pass->tile_cost); tile++)
        for (int lane = 0; lane < HF_TILE; lane += LANES) {
            const case_vector cases = cases_at(&p.chain.tiles, tile, lane, 1);
            const double *tangent_x = spec->tangent ? cases_at(&s.tangent.tiles, tile, lane, 0).x : NULL;
            const int64_t at = tile * HF_TILE + lane;
            if (has_composites(&job->block)) compose(&p.composer, job->coefficients, cases.x, p.chain.coefficient);
            if (spec->tangent && has_composites(spec->tangent))
                compose(&s.tangent.composer, job->coefficients, tangent_x, s.tangent.coefficient);
            for (int m = 0; m < spec->n_weights; m++) s.tally.weight[m] = v_load(spec->weight + m * spec->n_cases + at);
            tally_place(&s.tally, cases.x, spec->group ? v_load_ints(spec->group + at) : v_zero(), sums);
            totals_add(&s, &cases, tangent_x);
        }
    tally_flush(&s.tally);
}

static hf_status totals_run(const hf_totals_job *job, const hf_run *run, double *sums) {
    totals_pass pass = {.job = job};
    hf_status status = open_block_kernel(&pass.kernel, &job->block, job->coefficients);
    if (status == HF_OK) {
        hf_arena measure = {NULL, 0};
        predictor p;
        totals s;
        totals_pass_lay_out(&s, &p, &measure, &pass);
        pass.tile_cost = totals_cost(&job->block, &pass.kernel, &job->tally);
        const hf_work work = {
            .chunk = totals_chunk,
            .job = &pass,
            .n_items = job->block.n_tiles,
            .item_cost = pass.tile_cost,
            .set_up_cost = chain_set_up_cost(&job->block),
            .scratch_bytes = measure.used,
            .n_sums = hf_tally_size(&job->tally, hf_count_coefficients(&job->block)),
        };
        status = hf_run_work(run, &work, sums);
    }
    kernel_close(&pass.kernel);
    return status;
}
