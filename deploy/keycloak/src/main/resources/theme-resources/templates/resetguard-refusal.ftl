<#import "template.ftl" as layout>
<@layout.registrationLayout; section>
    <#if section = "header">
        ${msg("resetguardRefusalTitle")}
    <#elseif section = "form">
        <#include "resetguard-ways.ftl">
    </#if>
</@layout.registrationLayout>
