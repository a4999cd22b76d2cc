/* The default rule's integral over t, the level of the winning utility. With hazards a_j = exp((V_j - t) / theta_j),

       P_i = integral of a_i / theta_i * exp(-sum_j a_j) dt.

   Each case starts at the t where the hazards sum to the rule's constant. Below it no choice has any mass, however
   unlikely. Above it every hazard is its starting value times a decay from the plan's table, and the fast ones die
   first, so the nodes can spread out. The starting a_i comes out of the integral as a log, and cannot underflow. */

/* What is known of LANES cases, by alternative. */
typedef struct {
    vd *z, *hazard; /* at the start: (V - t) / theta, and its exponential */
    vd *own;        /* 1 for the choice, else 0 */
    /* With b = a - own and s the level above the start, means under the integrand: of b / theta, and of
       b s / theta + own. These are minus the derivatives of log P in the p and q of hev_hessian.c.
       Integration by parts shows that each sums to 0 over the alternatives. */
    vd *neg_score_p, *neg_score_q;
    vd *moments; /* by column of the table: its sums with the masses, times 1, s and s^2 */
    vd *mass;    /* by node: the integrand times the weight */
} hev_cases;

/* Within 2e-12, for x below 700. It stops falling at exp(-400), so that its products stay normal. */
INLINE vd hev_exp(vd x) {
    static const double series[] = {1.3255224878668817e-06, 1.5310079402249296e-05, 0.00015403455852453838,
                                    0.0013333450568000645,  0.009618129159402558,   0.05550410941205933,
                                    0.2402265069581299,     0.6931471805459335,     1.0};
    const double rounder = 0x1.8p52 + 1023, log2_e = 0x1.71547652b82fep+0;
    const vd clamped = v_max(v_set(-400), x), shifted = clamped * log2_e + rounder;
    const vd fraction = clamped * log2_e - (shifted - rounder);
    return v_polynomial(fraction, series, LENGTH(series)) * v_from_bits(v_bits(shifted) << 52);
}

/* Straight lines between the powers of 2: up to 6% high, for x below 700. */
INLINE vd hev_rough_exp(vd x) {
    return v_from_bits(v_bits(v_max(x, v_set(-400)) * 0x1.71547652b82fep+0 + (2048 + 1023)) << 11);
}

/* The inverse of hev_rough_exp: up to 0.06 low. */
INLINE vd hev_rough_log(vd x) {
    return (v_from_bits(v_bits(x) >> 11 | v_bits(v_set(2048))) - (2048 + 1023)) * 0x1.62e42fefa39efp-1;
}

/* Fills `z` and `hazard`, and returns the starting level. The log of the total hazard is convex in the level, so
   Newton's method is safe. One rough step is nearly always enough, and the loop only confirms it. */
INLINE vd hev_start(const hev_plan *plan, const int by_case, int n, const vd *u, const hev_cases *c) {
    const vd least = HEV_AT(plan->hazard, 0), inverse_target = 1.0 / (1.1 * least);
    vd top = u[0], lowest = v_set(-INFINITY), total = v_zero(), slope = v_zero();
    for (int j = 1; j < n; j++) top = v_max(top, u[j]);
    for (int j = 0; j < n; j++)
        lowest = v_max(lowest, u[j] - top - HEV_AT(plan->theta, j) * (HEV_AT(plan->log_hazard, 0) + 0.01));
    for (int j = 0; j < n; j++) {
        const vd hazard = hev_rough_exp((u[j] - top - lowest) * HEV_AT(plan->rate, j));
        total += hazard, slope += hazard * HEV_AT(plan->rate, j);
    }
    vd level = v_max(lowest, lowest + hev_rough_log(total * inverse_target) * total / slope);
    for (int round = 0;; round++) {
        total = slope = v_zero();
        for (int j = 0; j < n; j++) {
            c->z[j] = (u[j] - top - level) * HEV_AT(plan->rate, j);
            c->hazard[j] = v_keep(m_not(v_less(c->z[j], v_set(-300))), v_exp(c->z[j]));
            total += c->hazard[j], slope += c->hazard[j] * HEV_AT(plan->rate, j);
        }
        const vm off = m_or(v_less(total, least), v_less(HEV_SLACK * least, total));
        if (!m_any(off) || round == 100) return top + level;
        level = v_select(off, v_max(lowest, level + v_log_positive(total * inverse_target) * total / slope), level);
    }
}

/* exponent = log weight - rate * level - total hazard, at each node. */
INLINE void hev_exponents(const hev_plan *plan, const int by_case, int n, const vd *hazard, vd rate, vd *exponent) {
    const int n_nodes = plan->n_nodes;
    for (int node = 0; node < n_nodes; node += HEV_BLOCK) {
        vd sum[HEV_BLOCK];
        for (int q = 0; q < HEV_BLOCK; q++)
            sum[q] = HEV_AT(plan->log_weight, node + q) - rate * HEV_AT(plan->level, node + q);
        for (int64_t j = 0; j < n; j++)
            for (int q = 0; q < HEV_BLOCK; q++) sum[q] -= hazard[j] * HEV_AT(plan->decay, j * n_nodes + node + q);
        for (int q = 0; q < HEV_BLOCK; q++) exponent[node + q] = sum[q];
    }
}

INLINE vm hev_wide_cases(const hev_plan *plan, const int by_case) {
    return v_less(v_set(HEV_WIDE_HAZARD), HEV_AT(plan->hazard, 0));
}

/* Turns exponents into masses, in units of exp(*shift), and returns their sum. */
INLINE vd hev_masses(const hev_plan *plan, const int by_case, vd *mass, vd *shift) {
    const int n_nodes = plan->n_nodes;
    vd total = v_zero(), top = v_zero();
    if (plan->is_wide) {
        top = mass[0];
        for (int node = 1; node < n_nodes; node++) top = v_max(top, mass[node]);
        top = v_keep(hev_wide_cases(plan, by_case), top);
        for (int node = 0; node < n_nodes; node++) mass[node] -= top;
    }
    for (int node = 0; node < n_nodes; node += HEV_BLOCK) {
        vd part[HEV_BLOCK];
        for (int q = 0; q < HEV_BLOCK; q++) part[q] = hev_exp(mass[node + q]);
        for (int q = 0; q < HEV_BLOCK; q++) total += mass[node + q] = part[q];
    }
    *shift = top;
    return total;
}

/* moments[3 column + m] = the sum over nodes of mass * decay * level^m, for m below `n_powers`. */
INLINE void hev_moments(const hev_plan *plan, const int by_case, int64_t n_columns, const int n_powers, const vd *mass,
                        vd *moments) {
    const int64_t n_nodes = plan->n_nodes;
    for (int64_t column = 0; column < n_columns; column += HEV_BLOCK) {
        vd sum[HEV_BLOCK][3];
        for (int q = 0; q < HEV_BLOCK; q++) sum[q][0] = sum[q][1] = sum[q][2] = v_zero();
        for (int node = 0; node < n_nodes; node++) {
            const vd once = mass[node] * HEV_AT(plan->level, node),
                     power[3] = {mass[node], once, once * HEV_AT(plan->level, node)};
            for (int q = 0; q < HEV_BLOCK; q++)
                for (int m = 0; m < n_powers; m++)
                    sum[q][m] += power[m] * HEV_AT(plan->decay, (column + q) * n_nodes + node);
        }
        for (int q = 0; q < HEV_BLOCK; q++)
            for (int m = 0; m < n_powers; m++) moments[3 * (column + q) + m] = sum[q][m];
    }
}

/* Whether a case has two alternatives or more. With one, log P and its derivatives are exactly 0. */
INLINE vm hev_has_rivals(int n, const vd *u) {
    vd count = v_zero();
    for (int j = 0; j < n; j++) count += v_keep(is_available(u[j]), v_set(1));
    return v_less(v_set(1), count);
}

/* Returns log P(chosen), with the masses and their sum. From here on, `z` is 0 where unavailable. */
INLINE vd hev_integrate(const hev_plan *plan, const int by_case, int n, const vd *u, vd chosen, const hev_cases *c,
                        vd *own_rate, vd *total) {
    vd own_z = v_zero(), rate = v_zero(), position = v_zero(), shift;
    hev_start(plan, by_case, n, u, c);
    for (int j = 0; j < n; j++, position += 1.0) {
        const vm is_chosen = v_equal(chosen, position);
        c->own[j] = v_keep(is_chosen, v_set(1));
        own_z = v_select(is_chosen, c->z[j], own_z);
        rate = v_select(is_chosen, HEV_AT(plan->rate, j), rate);
        c->z[j] = v_keep(is_available(c->z[j]), c->z[j]);
    }
    hev_exponents(plan, by_case, n, c->hazard, rate, c->mass);
    *total = hev_masses(plan, by_case, c->mass, &shift), *own_rate = rate;
    return v_keep(hev_has_rivals(n, u), v_min(v_zero(), own_z + shift + v_log(*total * rate * HEV_AT(plan->unit, 0))));
}

/* Fills `neg_score_p`, `neg_score_q` and the gradient. Turns each alternative's moments into means of a s^m / theta,
   and returns the factor that does so. That factor and the choice's own terms come from integration by parts, which
   keeps the derivatives exactly true to a shift or a stretch of all utilities, even where a huge `z` multiplies
   them. */
INLINE vd hev_gradient(const hev_plan *plan, const int by_case, int n, const int n_powers, const hev_cases *c,
                       vd own_rate, vd *gradient) {
    vd total = v_zero(), neg_score_p = v_zero(), neg_score_q = v_zero();
    for (int j = 0; j < n; j++) total += c->hazard[j] * HEV_AT(plan->rate, j) * c->moments[3 * j];
    const vd inverse = own_rate / total;
    for (int j = 0; j < n; j++) {
        const vd factor = c->hazard[j] * HEV_AT(plan->rate, j) * inverse, rival = 1.0 - c->own[j];
        for (int m = 0; m < n_powers; m++) c->moments[3 * j + m] *= factor;
        neg_score_p += c->neg_score_p[j] = rival * c->moments[3 * j];
        neg_score_q += c->neg_score_q[j] = rival * c->moments[3 * j + 1];
    }
    for (int j = 0; j < n; j++) {
        c->neg_score_p[j] -= c->own[j] * neg_score_p;
        c->neg_score_q[j] -= c->own[j] * neg_score_q;
        gradient[j] = v_zero() - c->neg_score_p[j];
        gradient[n + j] = c->z[j] * c->neg_score_p[j] - HEV_AT(plan->rate, j) * c->neg_score_q[j];
    }
    return inverse;
}

/* Fills every log P, scaled so that the probabilities sum to 1, and returns the logsum. `spare` holds a vector for
   each node. */
INLINE vd hev_predict_all(const hev_plan *plan, const int by_case, int n, const vd *u, const hev_cases *c, vd *spare,
                          vd *log_p, vd *gradient) {
    const int n_nodes = plan->n_nodes;
    const vd start = hev_start(plan, by_case, n, u, c);
    vd total = v_zero(), excess = v_zero(), shift;
    hev_exponents(plan, by_case, n, c->hazard, v_zero(), spare);
    for (int node = 0; node < n_nodes; node++) c->mass[node] = hev_exp(spare[node]);
    hev_moments(plan, by_case, n, 2, c->mass, c->moments);
    for (int j = 0; j < n; j++) {
        total += c->hazard[j] * HEV_AT(plan->rate, j) * c->moments[3 * j];
        excess += c->hazard[j] * HEV_AT(plan->rate, j) * c->moments[3 * j + 1];
    }
    const vd inverse = 1.0 / total;
    const vm has_rivals = hev_has_rivals(n, u);
    for (int j = 0; j < n; j++) {
        const vd rate = HEV_AT(plan->rate, j);
        vd integral = c->moments[3 * j];
        shift = v_zero();
        if (gradient) {
            const vd weight = c->hazard[j] * rate * inverse, z = v_keep(is_available(u[j]), c->z[j]);
            gradient[j] = weight * integral;
            gradient[n + j] = weight * (rate * c->moments[3 * j + 1] - z * integral); /* the mean error of a winner */
        }
        if (plan->is_wide) {
            for (int node = 0; node < n_nodes; node++) c->mass[node] = spare[node] - rate * HEV_AT(plan->level, node);
            integral = v_select(hev_wide_cases(plan, by_case), hev_masses(plan, by_case, c->mass, &shift), integral);
        }
        const vd value = v_min(v_zero(), c->z[j] + shift + v_log(integral * rate * inverse));
        log_p[j] = v_select(is_available(u[j]), v_keep(has_rivals, value), u[j]);
    }
    return start + (excess * inverse - 0.57721566490153286);
}
