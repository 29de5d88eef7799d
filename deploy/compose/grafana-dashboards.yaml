apiVersion: 1
providers:
  - name: resetguard
    type: file
    options:
      path: /etc/grafana/dashboards
