/* The sizes and matrices of {{ name }}, for {{ name }}.c alone. Those with a _USED table go column by column. */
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
