/* The sizes and constant tables of the predictive controller {{ name }}.
 * Only {{ name }}.c includes this file.
 *
 * A matrix M that has a table M_USED is stored column by column, without its zero columns.
 * M_USED lists the ranges [from, to) of the columns that remain. With a gain schedule, a table
 * that differs between the REGIONS holds one block for each, in their order.
 */
enum {
{% for size, value in sizes.items() %}
    {{ size }} = {{ value }}{{ "," if not loop.last }}
{% endfor %}
};

{% for table in tables %}
static const {{ table.kind }} {{ table.name }}[] = {
{{ table.values }}
};
{% endfor %}
