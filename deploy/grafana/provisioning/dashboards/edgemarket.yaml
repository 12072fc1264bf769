apiVersion: 1
providers:
  - name: edgemarket
    type: file
    options:
      path: /etc/grafana/dashboards
